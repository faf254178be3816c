"""Outages are found, and nights, bursts and the end of a campaign are not taken for them."""

import numpy as np
import pytest

from trackstop.inference.alarms import Gap, gaps
from trackstop.model.counts import Activity
from trackstop.model.units import HOUR, MINUTE

WIDTH, AN_HOUR = 5 * MINUTE, 12


def found(exposures, events, **keys):
    bins = np.flatnonzero(exposures + events)
    activity = Activity(
        width=WIDTH,
        bins=bins,
        exposures=exposures[bins] * 1.0,
        events=events[bins] * 1.0,
        until=len(exposures) * WIDTH,
    )
    return gaps(activity, lateness=10 * MINUTE, **keys)


def steady(hours, *outages, events=5):
    exposures, heard = np.full(hours * AN_HOUR, 100), np.full(hours * AN_HOUR, events)
    for start, end in outages:
        heard[round(start * AN_HOUR) : round(end * AN_HOUR)] = 0
    return exposures, heard


def test_outages_are_found_at_the_start_in_the_middle_and_at_the_end():
    assert found(*steady(24, (0, 2), (5, 7), (22, 24))) == [
        Gap(0, 2 * HOUR, False),
        Gap(5 * HOUR, 7 * HOUR, False),
        Gap(22 * HOUR, 24 * HOUR, True),
    ]


def test_one_outage_may_take_nearly_all_of_the_time():
    assert found(*steady(24, (1, 24))) == [Gap(HOUR, 24 * HOUR, True)]


@pytest.mark.parametrize(("minutes", "is_gap"), [(10, False), (15, True)])
def test_a_silence_within_the_lateness_is_no_gap_however_many_events_it_lacks(minutes, is_gap):
    assert bool(found(*steady(24, (24 - minutes / 60, 24), events=1_000))) == is_gap


@pytest.mark.parametrize(("minutes", "is_gap"), [(25, False), (45, True)])
def test_a_gap_lacks_about_thirty_events(minutes, is_gap):
    """Five events a bin, and the last ten minutes may yet come: 15 are overdue, or 35."""
    assert bool(found(*steady(24, (24 - minutes / 60, 24)))) == is_gap


def test_the_first_events_may_be_given_time_to_come():
    assert found(*steady(24, (0, 2)), first_delay=2 * HOUR) == []


def test_events_that_trail_a_campaign_make_no_gap():
    exposures, events = steady(48, (3, 40))
    exposures[3 * AN_HOUR :] = 0
    assert found(exposures, events) == []


@pytest.mark.parametrize("kind", ["quiet nights", "rare events", "bursts"])
def test_ordinary_streams_seldom_show_a_gap_at_any_look(kind):
    """A week, looked at every six hours from the second day on."""
    rng, bins = np.random.default_rng(0), np.arange(7 * 24 * AN_HOUR)
    alarms = 0
    for _ in range(100):
        exposures = rng.poisson(np.where(bins // AN_HOUR % 24 < 8, 0.5, 100))
        if kind == "bursts":  # 200 errors a bin for a quarter of an hour, about five times a day.
            events = 200 * np.convolve(rng.binomial(exposures, 0.00025), np.ones(3, int))[: len(bins)]
        else:
            events = rng.binomial(exposures, 0.05 if kind == "quiet nights" else 0.0005)
        looks = range(48 * AN_HOUR, len(bins) + 1, 6 * AN_HOUR)
        alarms += any(found(exposures[:end], events[:end]) for end in looks)
    assert alarms <= 2


@pytest.mark.parametrize(
    "outages",
    [[(0, 10), (14, 24)], [(0, 14), (20, 24)], [(4, 14), (14.1, 24)]],
    ids=["around a short life", "after a late start", "cut in two by a stray event"],
)
def test_outages_that_take_most_of_the_time_together_do_not_hide_each_other(outages):
    assert [(round(gap.start / HOUR, 1), gap.end / HOUR) for gap in found(*steady(24, *outages))] == outages


def test_the_spaces_between_bursts_of_an_hour_are_no_outages():
    assert found(*steady(24, (0, 5), (6, 11), (12, 17), (18, 23))) == []
