import numpy as np
import pytest

from trackstop.inference.periods import join_minutes, period_starts
from trackstop.model.counts import FIRST_HOURLY_EPOCH, FIRST_MINUTE_EPOCH, Counts, MetricCounts, minute_epoch
from trackstop.model.sums import Sums
from trackstop.model.units import HOUR


def traffic(shares, *, users=2_000, seed=0):
    """The minutes from 05:00 on, and their users, of whom each of `shares` gets the second arm."""
    second = np.random.default_rng(seed).binomial(users, shares)
    cells = np.stack([users - second, second], axis=1)[:, :, None].astype(float)
    return minute_epoch(5 * HOUR) + np.arange(len(cells)), cells


def test_a_steady_split_gives_whole_hours():
    assert period_starts(*traffic([0.3] * 60 * 100)).tolist() == list(range(0, 6_000, 60))


def test_each_change_of_the_split_starts_a_period():
    shares = [0.05] * 30 + [0.5] * 45 + [0.2] * 10 + [0.5] * 35
    assert period_starts(*traffic(shares)).tolist() == [0, 30, 60, 75, 85]


def test_a_change_in_one_segment_is_found_though_another_hides_it():
    minutes, rising = traffic([0.2] * 20 + [0.8] * 40)
    assert period_starts(minutes, np.concatenate([rising, rising[:, ::-1]], axis=2)).tolist() == [0, 20]


@pytest.mark.parametrize("seed", range(5))
def test_compacting_by_periods_leaves_them_as_they_were(seed):
    minutes, users = traffic(np.linspace(0.05, 0.9, 150), seed=seed)
    starts = period_starts(minutes, users)
    assert len(starts) > 10
    assert len(period_starts(minutes[starts], np.add.reduceat(users, starts))) == len(starts)


def test_no_minutes_give_no_periods():
    assert period_starts(np.zeros(0, np.int64), np.zeros((0, 2, 1))).tolist() == []


def test_joined_minutes_take_their_place_among_epochs_and_hours():
    users = np.array([[1, 1], [2, 2], [900, 100], [900, 100], [100, 900]], float)[:, :, None]
    sums = Sums.from_squares(users=users, total=users, squares=users, nonzero=users)
    epochs = np.array([3, FIRST_HOURLY_EPOCH + 9, *(FIRST_MINUTE_EPOCH + 300 + np.arange(3))])
    joined = join_minutes(Counts(epochs=epochs, goal=MetricCounts(everyone=sums, mature=sums)))
    assert (joined.epochs - FIRST_HOURLY_EPOCH).tolist()[1:] == [5, 5, 9]
    assert joined.mature_users[:, :, 0].tolist() == [[1, 1], [1_800, 200], [100, 900], [2, 2]]
    assert join_minutes(joined) is joined
