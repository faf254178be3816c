"""A covariate that differs between the arms, or has rare huge values, must not mislead or cost users."""

import numpy as np
import pytest

from tests.planner import builders
from tests.planner.builders import after, analyze, started, warnings
from trackstop.planner.step import report_of

PLAIN = {"family": "gaussian"}
ADJUSTED = PLAIN | {"covariate": "prior"}


def counts_of(*numbers):
    return builders.counts_of(*(each.tolist() for each in numbers))


def tie(epochs=1, users=2_000):
    """Outcomes and a covariate that predicts them, [E, A, 1, users], exactly alike in both arms."""
    rng = np.random.default_rng(0)
    prior = rng.normal(10, 2, (epochs, 1, 1, users)).repeat(2, axis=1)
    return prior + rng.normal(0, 2, (epochs, 1, 1, users)), prior


def figures(report):
    return report.arms["a"].lift, report.arms["a"].standard_error, report.arms["a"].verdict


@pytest.mark.parametrize(
    "spoilt", [lambda prior: 0 * prior, lambda prior: prior - 0.5, lambda prior: prior + 0.5]
)
def test_a_covariate_that_differs_between_the_arms_is_named_and_dropped(spoilt):
    outcomes, prior = tie()
    assert "covariate_imbalance" not in warnings(analyze(counts_of(outcomes, prior), metric=ADJUSTED))
    prior[:, 1] = spoilt(prior[:, 1])
    report = analyze(counts_of(outcomes, prior), metric=ADJUSTED)
    assert "'prior'" in warnings(report)["covariate_imbalance"]
    assert figures(report) == figures(analyze(counts_of(outcomes), metric=PLAIN))


def test_the_alarm_lasts_when_the_gap_has_gone():
    outcomes, prior = tie()
    sound = counts_of(outcomes, prior)
    prior[:, 1] = 0
    history = after(started(metric=ADJUSTED), counts_of(outcomes, prior), sound)
    assert [change.reason for change in history.changes[1:]] == [
        "the covariate prior differs between the arms, and is no longer used"
    ]
    assert figures(report_of(history, sound, 1)) == figures(analyze(sound, metric=PLAIN))


def test_a_gap_too_small_for_the_alarm_wins_nothing():
    outcomes, prior = tie()
    prior[:, 1] -= 0.24  # 3.8 standard errors, of the covariate and of the adjusted lift.
    report = analyze(counts_of(outcomes, prior), metric=ADJUSTED, margin=0.2, power=0.8)
    assert "covariate_imbalance" not in warnings(report)
    assert (report.arms["a"].lift > 0.2, report.arms["a"].verdict) == (True, "undecided")


def test_a_win_that_rested_on_the_covariate_is_judged_again():
    def data(users):
        outcomes, prior = tie(users=users)
        prior[:, 1] -= 8 / np.sqrt(2_000)
        return counts_of(outcomes, prior)

    keys = {"metric": ADJUSTED, "margin": 0.2, "power": 0.8}
    history = after(started(**keys), data(2_000))
    assert history.winners == ("a",)
    assert after(history, data(20_000)).stored_verdict("a").verdict == "no_gain"


def test_one_huge_covariate_costs_no_more_than_its_own_epochs_saving():
    outcomes, prior = tie(epochs=10)
    prior[-1, 1, 0, 0] = 50_000
    report = analyze(counts_of(outcomes, prior), metric=ADJUSTED)
    # Half of the variance is saved in the eight epochs between the first and the last.
    assert report.arms["a"].variance_reduction == pytest.approx(0.4, abs=0.03)
    assert "covariate_imbalance" not in warnings(report)


def test_a_covariate_that_turns_round_costs_nothing():
    outcomes, prior = tie(epochs=2)
    prior[1] *= -1
    report = analyze(counts_of(outcomes, prior), metric=ADJUSTED)
    assert report.arms["a"].variance_reduction == pytest.approx(0, abs=1e-9)
