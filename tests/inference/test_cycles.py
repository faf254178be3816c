import numpy as np
import pytest

from tests.planner.builders import arrivals
from trackstop.inference import cycles
from trackstop.model.units import DAY, HOUR

A_DAY = [[10, 0]] * 6 + [[0, 10]] * 18


def users_in_whole_cycles(came, *arguments):
    whole = cycles.whole_cycles(came, *arguments)
    return None if whole is None else came.users[whole].sum(axis=0)


def test_less_than_a_cycle_gives_no_shares_however_old_it_is():
    assert users_in_whole_cycles(arrivals(A_DAY[:23], complete_until=99 * DAY), DAY) is None


def test_the_first_slice_may_be_partial_so_the_cycle_is_timed_from_its_end():
    assert users_in_whole_cycles(arrivals(A_DAY), DAY) is None
    assert users_in_whole_cycles(arrivals(A_DAY, complete_until=DAY + HOUR), DAY).tolist() == [60, 180]


@pytest.mark.parametrize(("hours", "cycles"), [(25, 1), (30, 1), (47, 1), (49, 2), (60, 2)])
def test_only_whole_cycles_count(hours, cycles):
    by_hour = [[1, 0], *(A_DAY * 3)[1:hours]]
    assert users_in_whole_cycles(arrivals(by_hour), DAY).tolist() == [60 * cycles, 180 * cycles]


def test_a_tester_who_came_days_before_starts_no_cycle():
    assert users_in_whole_cycles(arrivals([[1, 0]] + [[0, 0]] * 100 + [[1000, 0]] * 6), DAY) is None


@pytest.mark.parametrize("hours", [1, 2, 20])
def test_testers_on_the_eve_of_a_launch_do_not_make_up_its_first_cycle(hours):
    assert users_in_whole_cycles(arrivals([[20, 0]] * 30 + [[2_000, 6_000]] * hours), DAY) is None


def test_a_silence_as_long_as_a_cycle_is_no_part_of_one():
    interrupted = arrivals([[100, 0]] * 6 + [[0, 0]] * 72 + [[100, 0]] * 6)
    assert (users_in_whole_cycles(interrupted, DAY), cycles.span(interrupted)) == (None, 12 * HOUR)


def test_a_long_pause_starts_the_cycle_again_and_a_short_one_does_not():
    by_hour = A_DAY[:2] + [[0, 0]] * 4 + (A_DAY * 2)[6:]
    pause = [(2 * HOUR, 6 * HOUR)]
    assert users_in_whole_cycles(arrivals(by_hour[:29]), DAY, pause) is None
    assert users_in_whole_cycles(arrivals(by_hour[:30]), DAY, pause).tolist() == [60, 180]
    assert users_in_whole_cycles(arrivals((A_DAY * 2)[:25]), DAY, [(HOUR, HOUR + 5)]).tolist() == [60, 180]


def test_a_mix_that_follows_the_clock_moves():
    assert cycles.mix_moves(arrivals(A_DAY))


@pytest.mark.parametrize("per_hour", [3, 20, 100_000])
def test_a_steady_mix_does_not_move(per_hour):
    rng = np.random.default_rng(0)
    samples = (rng.multinomial(per_hour, [0.6, 0.3, 0.09, 0.01], size=200) for _ in range(50))
    assert not any(cycles.mix_moves(arrivals(sample)) for sample in samples)


@pytest.mark.parametrize(
    ("users", "far"),
    [([9, 1, 0], []), ([51_000, 48_000, 1_000], []), ([700, 290, 10], [0, 1]), ([49e3, 48e3, 3e3], [2])],
)
def test_shares_are_far_only_when_the_gap_is_large_and_beyond_chance(users, far):
    assert cycles.far_from(np.array([0.5, 0.49, 0.01]), np.array(users, dtype=float)) == far
