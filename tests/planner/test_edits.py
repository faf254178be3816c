"""Edits to the keys on guardrails, secondary metrics and routing. `test_lifecycle` has the others."""

from dataclasses import replace

import pytest

from tests.planner.builders import after, counts, experiment, no_counts, started
from trackstop.planner import lifecycle
from trackstop_allocator.errors import RefusedError

SOME_USERS = counts([100, 100], [10, 10])
ERRORS = {"goal": "decrease", "tolerance": "10%"}
BEFORE = {
    "margin": "5%",
    "power": 0.8,
    "min_users": 500,
    "traffic": "20%",
    "layer": {"name": "checkout", "range": [0.2, 0.5]},
    "overrides": {"qa-1": "a"},
    "guardrails": {"errors": ERRORS},
    "metrics": {"orders": {}},
}


def edited(keys, data=SOME_USERS):
    return lifecycle.edit(started(**BEFORE), experiment(**BEFORE | keys), now=1, by="test", counts=data)


@pytest.mark.parametrize(
    ("keys", "recorded"),
    [
        ({"guardrails": {}}, "guardrails.errors removed (tolerance 10%)"),
        (
            {"guardrails": {"errors": ERRORS | {"tolerance": 0.5}}},
            "guardrails.errors.tolerance from 10% to 0.5",
        ),
        ({"metrics": {"orders": {}, "visits": {}}}, "metrics.visits added"),
        ({"overrides": {"qa-2": "control"}}, "overrides (qa-1 removed, qa-2 gets control)"),
        ({"traffic": "5%"}, "traffic from 20% to 5%"),
        ({"layer": None}, "layer from checkout [0.2, 0.5] to none"),
        ({"min_users": 900, "description": "New"}, "description, min_users"),
    ],
)
def test_an_edit_that_applies_is_in_the_audit_trail(keys, recorded):
    history = edited(keys)
    assert history.changes[-1].reason == f"changed {recorded}"
    assert (history.epochs[-1].number, history.earlier_traffic) == (1, 0.2)


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"power": 0.6}, "power"),
        ({"find": "any"}, "find"),
        ({"min_users": 100}, "min_users"),
        ({"guardrails": {"errors": {"tolerance": "10%"}}}, "guardrails.errors.goal"),
        ({"layer": {"name": "checkout", "range": [0.3, 0.9]}}, "layer"),
        ({"layer": {"name": "search", "range": [0, 1]}}, "layer"),
    ],
)
def test_some_edits_apply_only_before_there_is_data(keys, key):
    assert edited(keys, no_counts(started(**BEFORE))).experiment == experiment(**BEFORE | keys)
    with pytest.raises(RefusedError, match=rf"\({key}: "):
        edited(keys)


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"metrics": {"orders": {"window": "2h"}}}, "metrics.orders.window"),
        ({"guardrails": {"errors": ERRORS | {"name": "crash"}}}, "guardrails.errors.name"),
        ({"metric": {"covariate": "spend"}}, "metric.covariate"),
        ({"metric": {"per": "orders"}}, "metric.per"),
    ],
)
def test_what_is_counted_changes_only_until_it_has_counted_somebody(keys, key):
    assert edited(keys, no_counts(started(**BEFORE))).experiment == experiment(**BEFORE | keys)
    with pytest.raises(RefusedError, match=rf"\({key}: "):
        edited(keys, replace(SOME_USERS, metrics=dict.fromkeys(("errors", "orders"), SOME_USERS.goal)))


@pytest.mark.parametrize("guardrails", [{}, {"errors": ERRORS | {"tolerance": "900%"}}])
def test_a_guardrail_that_an_arm_has_failed_can_be_neither_removed_nor_loosened(guardrails):
    arms, users = ("control", "a", "b"), [2_000] * 3
    data = replace(counts(users, [200] * 3), metrics={"errors": counts(users, [100, 400, 100]).goal})
    history = after(started(arms, **BEFORE), data)
    with pytest.raises(RefusedError, match="passed or failed it"):
        lifecycle.edit(
            history, experiment(arms, **BEFORE | {"guardrails": guardrails}), now=2, by="test", counts=data
        )


def test_a_guardrails_outcomes_and_statuses_are_evidence_too():
    young = counts([0, 0], [0, 0], young=100)
    with pytest.raises(RefusedError, match=r"\(power: "):
        edited({"power": 0.6}, replace(young, metrics={"errors": counts([0, 0], [1, 9], young=100).goal}))
    users = [5_000] * 2
    data = replace(counts(users, [500, 510]), metrics={"errors": counts(users, [500, 430]).goal})
    history = after(started(**BEFORE), data)
    assert (history.judged_guardrails, history.verdicts) == ({"errors"}, ())
    with pytest.raises(RefusedError, match=r"\(delta: "):
        lifecycle.edit(history, experiment(**BEFORE, delta=1e-9), now=2, by="test", counts=data)


def test_no_arm_can_be_added_while_winners_wait_for_a_guardrail():
    users = [2_000] * 2
    data = replace(counts(users, [200, 400]), metrics={"errors": counts(users, [20, 20]).goal})
    history = after(started(**BEFORE), data)
    assert (len(history.verdicts), history.decided) == (1, False)
    with pytest.raises(RefusedError, match="every arm has a verdict"):
        lifecycle.edit(history, experiment(("control", "a", "b"), **BEFORE), now=2, by="test", counts=data)
