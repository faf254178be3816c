import numpy as np
import pytest

from trackstop.inference.paper.tracking import best_challenger, conditional, track

SHARES = np.array([0.75, 0.25])
WEIGHTS = np.outer([0.5, 0.3, 0.2], SHARES)


def one_at_a_time(users, targets, batch):
    """The paper's rule, with the targets as they stand at the end of the batch."""
    counts = users.ravel().copy()
    for _ in range(batch):
        starved = counts.min() < np.sqrt(users.sum() + batch)
        counts[np.argmin(counts if starved else counts - targets.ravel())] += 1
    return counts.reshape(users.shape) - users


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("batch", [40, 4000])
def test_a_batch_is_what_one_user_at_a_time_comes_to(seed, batch):
    rng = np.random.default_rng(seed)
    users = np.round(10 ** rng.uniform(0, 3.5, (3, 2)))
    weights = rng.dirichlet(np.full(6, 0.5)).reshape(3, 2)
    expected = one_at_a_time(users, weights * (users.sum() + batch), batch)
    assert batch * track(users, weights, SHARES, "active", batch=batch) == pytest.approx(expected, abs=3)

    joint = batch * track(users, conditional(weights) * SHARES, SHARES, "proportional", batch=batch)
    for column, given, weight, arriving in zip(users.T, joint.T, weights.T, batch * SHARES, strict=True):
        targets = weight / weight.sum() * (column.sum() + arriving)
        assert given == pytest.approx(one_at_a_time(column, targets, int(arriving)), abs=2)


@pytest.mark.parametrize("mode", ["active", "proportional", "agnostic"])
def test_users_on_track_follow_the_weights(mode):
    assert track(1e6 * WEIGHTS, WEIGHTS, SHARES, mode, batch=500) == pytest.approx(WEIGHTS)


def test_the_agnostic_mode_treats_every_segment_alike():
    users = np.array([[9000.0, 1], [100, 5000], [3000, 3000]])
    probabilities = conditional(track(users, WEIGHTS, SHARES, "agnostic", batch=5000))
    assert probabilities[:, 0] == pytest.approx(probabilities[:, 1])


def test_an_arm_with_no_weight_is_still_kept_at_the_square_root():
    users, weights = np.array([[4900.0], [4900], [0]]), np.array([[0.5], [0.5], [0]])
    assert 200 * track(users, weights, np.ones(1), "agnostic", batch=200)[:, 0] == pytest.approx(
        [50, 50, 100]
    )


@pytest.mark.parametrize("mode", ["active", "proportional", "agnostic"])
def test_c_tracking_does_not_make_up_for_a_change_of_weights(mode):
    users = 3e5 * np.outer(np.full(3, 1 / 3), SHARES)
    assert track(users, WEIGHTS, SHARES, mode, batch=100, owed=users) == pytest.approx(WEIGHTS)
    assert track(users, WEIGHTS, SHARES, mode, batch=100).sum(1) == pytest.approx([1, 0, 0])


def test_a_segment_that_nobody_is_in_still_has_probabilities():
    shares = np.array([1.0, 0])
    joint = track(np.zeros((3, 2)), np.outer([0.5, 0.3, 0.2], shares), shares, "proportional", batch=10_000)
    assert conditional(joint) == pytest.approx(np.outer([0.5, 0.3, 0.2], [1, 1]), abs=0.01)


def test_the_best_challenger_shares_the_batch_with_the_control():
    joint = best_challenger(np.full((4, 2), 1e4), np.array([9.0, 1, 5]), SHARES, batch=1000)
    assert joint == pytest.approx(np.outer([0.5, 0, 0.5, 0], SHARES))


def test_level_challengers_take_turns():
    joint = best_challenger(np.full((3, 2), 1e4), np.array([2.0, 2]), SHARES, batch=1000)
    assert joint.sum(1) == pytest.approx([0.5, 0.25, 0.25])
