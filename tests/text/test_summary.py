import shlex

import pytest
from msgspec.structs import replace

from tests.web.examples import (
    DECISIVE,
    EARLY,
    LOST_EXPOSURES,
    NO_WINNER,
    ONE_HARMFUL,
    counts,
    experiment,
    planned,
)
from trackstop.model.experiment import Margin
from trackstop.planner import lifecycle
from trackstop.planner.step import report_of
from trackstop.text.summary import what_is_known, what_to_do


@pytest.mark.parametrize(
    ("rows", "known", "advice", "command"),
    [
        ([(0, 0)] * 3, "No users have been counted", "check that exposures", None),
        (EARLY, "After 600 mature users, “short” and “long” are undecided.", "Keep it running", None),
        (DECISIVE, "“short” beats the control; “long” is worse", "Ship “short”", "stop copy --serve short"),
        (NO_WINNER, "“short” and “long” are worse", "Keep the control", "stop copy"),
        (ONE_HARMFUL, "“short” is undecided", "Switch “long” off", "disable copy long"),
        (LOST_EXPOSURES, "this may be wrong", "before you ship anything", None),
    ],
)
def test_the_advice_follows_the_evidence(rows, known, advice, command):
    _, report = planned(rows)
    assert known in what_is_known(report)
    assert advice in what_to_do(report).text
    assert what_to_do(report).command == (command and f"trackstop {command}")


def test_a_lead_without_a_verdict_is_not_called_a_win():
    _, report = planned(EARLY)
    assert report.better == ("short",)
    assert "ship" not in what_to_do(report).text.lower()


def test_a_loser_that_the_margin_settled_is_not_called_harmless():
    _, report = planned([(5000, 500), (5000, 500), (5000, 430)], experiment(margin=Margin(size=0.03)))
    assert "“long” seems to do harm; “short” brings no gain that matters" in what_is_known(report)


def test_a_stop_states_the_risk_that_was_taken():
    history = lifecycle.stop(planned(EARLY)[0], counts(EARLY), serve="short", now=1, by="test")
    expected = "It stopped at δ̂ = 1, against a target of 0.05. Everyone gets “short”."
    assert what_to_do(history.final_report).text == expected


def test_nobody_is_told_to_wait_for_arms_that_are_off():
    history, _ = planned(EARLY)
    for arm in ("short", "long"):
        history = lifecycle.disable(history, arm, now=1, by="test")
    report = report_of(history, counts(EARLY), 1)
    assert "were switched off" in what_is_known(report)
    assert what_to_do(report).command == "trackstop stop copy"


def test_the_wait_is_given_in_round_figures():
    report = replace(planned(EARLY)[1], users_needed=123_456, seconds_needed=3.2 * 86_400)
    assert "about 120,000 more users (3 days)" in what_to_do(report).text


def test_a_command_survives_the_shell_or_is_not_offered():
    def command(name):
        return what_to_do(planned(DECISIVE, experiment(name))[1]).command

    assert shlex.split(command("it's $(x); y")) == ["trackstop", "stop", "it's $(x); y", "--serve", "short"]
    assert command("-5%") == "trackstop stop --serve short -- -5%"
    assert command("two\nlines") is None
