import numpy as np
import pytest
from scipy import integrate, stats

from trackstop.inference import stagewise
from trackstop.inference.boundaries import Point, triangle

LINES = triangle(0.05, 0.2)


def test_after_a_look_that_could_end_nothing_the_estimate_is_a_fixed_tests():
    found = stagewise.estimate(LINES, Point(100, 80), first=1e-3, previous=1e-3)
    assert found == pytest.approx((0.8 - 0.16449, 0.8, 0.8 + 0.16449), abs=1e-4)


@pytest.mark.parametrize("end", [Point(6, 7), Point(6, -1)])
def test_two_looks_give_the_gains_of_a_direct_integration(end):
    def chance(gain):
        first, step = stats.norm(3 * gain, 3**0.5), stats.norm(3 * gain, 3**0.5)
        later = integrate.quad(
            lambda s: first.pdf(s) * step.sf(end.score - s), LINES.lower(3), LINES.upper(3)
        )
        return first.sf(LINES.upper(3)) + later[0]

    found = stagewise.estimate(LINES, end, first=3, previous=3)
    assert [chance(gain) for gain in found] == pytest.approx([0.05, 0.5, 0.95], abs=1e-4)


@pytest.mark.parametrize(
    ("first", "previous", "line"), [(0.05, 3, "upper"), (2.5, 5, "upper"), (1, 6, "lower")]
)
def test_each_gain_leaves_its_share_of_simulated_paths_at_least_as_good(first, previous, line):
    end = Point(previous + 0.2, getattr(LINES, line)(previous + 0.2))
    times, rng = np.append(np.linspace(first, previous, 200), end.information), np.random.default_rng(0)
    steps = np.diff(times, prepend=0)
    noise = (rng.normal(size=(10_000, len(times))) * steps**0.5).cumsum(axis=1)
    overshoot = 0.5826 * steps[1] ** 0.5
    shares = []
    for gain in stagewise.estimate(LINES, end, first=first, previous=previous):
        scores = noise + gain * times
        above, below = scores >= LINES.upper(times) - overshoot, scores <= LINES.lower(times) + overshoot
        above[:, -1], below[:, -1] = scores[:, -1] >= end.score, True
        shares.append(above[np.arange(len(scores)), (above | below).argmax(axis=1)].mean())
    assert shares == pytest.approx([0.05, 0.5, 0.95], abs=0.015)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("information", [1e-6, 0.3, 12, 1e9])
@pytest.mark.parametrize("z", [-300, -2, 3, 300])
@pytest.mark.parametrize(("first", "previous"), [(1e-6, 0.99), (0.5, 0.5), (0.98, 0.99)])
def test_any_end_gives_three_gains_in_order(information, z, first, previous):
    end = Point(information, z * information**0.5)
    low, median, high = stagewise.estimate(
        LINES, end, first=first * information, previous=previous * information
    )
    assert -np.inf < low < median < high < np.inf
