"""Figures for the e-mail experiment of Hillstrom (2008) and the letters of Karlan and List (2007)."""

import csv

import numpy as np
import pytest

from tests.planner.builders import analyze, counts, started
from trackstop.planner.step import report_of

HILLSTROM = "hillstrom.csv", "segment", ("No E-Mail", "Mens E-Mail", "Womens E-Mail"), "channel"
KARLAN = "karlan_list.csv", "letter", ("no_match", "match_1", "match_2", "match_3"), "state"


@pytest.fixture(params=["a file", "a live experiment"])
def reports(request, shared):
    def read(file, arm_column, arms, segment_column, value_column, family="bernoulli"):
        with (shared / "data" / file).open(newline="") as lines:
            rows = [row for row in csv.DictReader(lines) if row[segment_column]]
        segments = sorted({row[segment_column] for row in rows})
        values = np.array([float(row[value_column]) for row in rows])
        cells = [
            arms.index(row[arm_column]) * len(segments) + segments.index(row[segment_column]) for row in rows
        ]
        users, total, squares, nonzero = (
            np.bincount(cells, weights).reshape(len(arms), -1)
            for weights in (None, values, values**2, values != 0)
        )
        data = counts(users, total, squares=squares, nonzero=nonzero)
        for method in ("epoch", "glr"):
            keys = {
                "method": method,
                "metric": {"family": family},
                "segments": {name: {} for name in segments},
            }
            yield (
                analyze(data, arms, **keys)
                if request.param == "a file"
                else report_of(started(arms, **keys), data, 0)
            )

    return read


def column(report, field):
    return [getattr(arm, field) for arm in list(report.arms.values())[1:]]


def test_both_of_hillstroms_emails_raise_conversion(reports):
    epoch, glr = reports(*HILLSTROM, "conversion")
    assert column(epoch, "glr") == column(glr, "glr") == pytest.approx([27.90751, 7.25419], abs=1e-5)
    assert glr.delta_hat == pytest.approx(0.0085336, abs=1e-7)
    assert column(epoch, "lift") == pytest.approx([0.0067987, 0.0031245], abs=1e-7)
    assert [float(f"{risk:.2g}") for risk in column(epoch, "delta_hat")] == [1.3e-10, 0.030]
    assert (epoch.state, epoch.best) == (glr.state, glr.best) == ("decided", "Mens E-Mail")


def test_hillstroms_spend_as_a_gaussian_metric(reports):
    epoch, _ = reports(*HILLSTROM, "spend", "gaussian")
    assert column(epoch, "lift") == pytest.approx([0.768567, 0.425721], abs=1e-6)
    assert column(epoch, "glr") == pytest.approx([14.02463, 5.32123], abs=1e-5)


def test_no_matching_grant_is_decided(reports):
    epoch, glr = reports(*KARLAN, "gave")
    assert column(glr, "glr") == pytest.approx([1.43315, 3.92337, 4.06501], abs=1e-5)
    assert column(epoch, "lift") == pytest.approx([0.0028389, 0.0048014, 0.0048919], abs=1e-7)
    assert column(epoch, "delta_hat") == pytest.approx([1, 0.80, 0.73], abs=0.005)
    assert epoch.delta_hat == glr.delta_hat == 1
