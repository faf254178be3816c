import numpy as np

from benchmarks.sample_ratio import alarms
from trackstop.inference.alarms import Mismatch, find_mismatch


def check(users, probabilities):
    return find_mismatch(np.array(users, dtype=float)[..., None], np.array(probabilities)[..., None])


def test_each_epoch_is_held_to_its_own_probabilities():
    users = [[900, 100], [500, 500]]
    assert check(users, [[0.9, 0.1], [0.5, 0.5]]) is None
    assert check(users, [[0.5, 0.5], [0.5, 0.5]]) == Mismatch(arm=1, segment=None, users=600, expected=1000)


def test_a_small_loss_adds_up_over_epochs():
    epoch = [10_000, 9_800, 10_000]
    assert check([epoch], [[1 / 3] * 3]) is None
    assert check([epoch] * 50, [[1 / 3] * 3] * 50).arm == 1


def test_a_loss_in_one_small_segment_is_found_and_named():
    mismatch = find_mismatch(np.array([[[1e6, 300], [1e6, 100]]]), np.full((1, 2, 2), 0.5))
    assert (mismatch.arm, mismatch.segment) == (1, 1)


def test_one_user_in_an_unlikely_arm_is_no_alarm_despite_its_z_score():
    assert check([[9, 1]], [[0.999, 0.001]]) is None


def test_users_of_an_arm_with_probability_zero_are_left_out():
    assert check([[500, 500, 900]], [[0.5, 0.5, 0]]) is None


def test_sound_adaptive_traffic_rarely_alarms_however_often_it_is_checked():
    rng, raised = np.random.default_rng(0), 0
    for _ in range(300):
        probabilities = rng.dirichlet([0.5] * 3, size=30)
        users = rng.multinomial((10 * 1.4 ** np.arange(30)).astype(int), probabilities)
        raised += any(check(users[:end], probabilities[:end]) for end in range(1, 31))
    assert raised <= 2  # At the promised 0.1%, three or more have a chance of 0.4%.


def test_upworthy_alarms_in_its_faulty_weeks_and_seldom_outside(shared):
    raised = alarms(shared / "data" / "upworthy.csv")
    assert np.mean(raised[True]) > 0.4
    assert np.mean(raised[False]) < 0.02
