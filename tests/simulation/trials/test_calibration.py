"""A small version of the calibration benchmark, on its hardest cells."""

from dataclasses import replace

import pytest
from scipy.stats import binom

from benchmarks import calibration, study
from benchmarks.cells import one_metric
from trackstop.simulation.workers import in_parallel

RUNS = 100
MOST_WRONG = binom.ppf(0.99, RUNS, 0.05)
"""A rule that is wrong 5% of the time stays within this in 99 of 100 seeds."""


@pytest.fixture
def cells(tmp_path, monkeypatch):
    """No cell below draws on the real spending, so a few made-up rows stand in for the public data."""
    (tmp_path / "hillstrom.csv").write_text("spend\n0\n0\n0\n29.99\n499\n")
    monkeypatch.setattr(study, "DATA", tmp_path)
    return dict(one_metric.cells())


def wrong(trial):
    return sum(run.wrong for run in in_parallel(trial, runs=RUNS, seed=0, workers=1))


@pytest.mark.parametrize(
    "name",
    [
        "looks from the second user on",
        "rates of 0.1%, 95/5",
        "exactly the margin, 0.1% to 0.4%, 95/5",
        "segments follow the clock, opposite effects, `cycle`",
        "a tenth as many buyers, 90/10",
        "a tenth as many buyers and a base fee",
        "exactly the margin, paused 6 days of a 7-day window",
        "equal means, variances 1 and 25, 90/10",
    ],
)
def test_epoch_keeps_its_error_rate(cells, name):
    assert wrong(cells[name]) <= MOST_WRONG


def test_pooled_means_fail_in_a_trend_where_epoch_holds(cells):
    trial = replace(cells["a fifth assigned long before, in a trend"], least_batch=40_000)
    assert wrong(trial) <= MOST_WRONG < wrong(calibration.under_glr(trial))
