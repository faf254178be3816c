"""A test of no harm from events, through a real store and in `analyze`. Missing events are not harmless."""

import pytest

from tests.ingest.test_streams import ERRORS, Live, analyzed, messages, visits, without_errors
from tests.store.harness import Store
from trackstop.config.experiment_schema import parse_experiment


def migration(**keys):
    metric = ERRORS | {"window": "10m"} | keys
    return parse_experiment(
        {"name": "shop", "arms": ["a", "b"], "external": True, "power": 0.8, "metric": metric}
    )


@pytest.mark.parametrize(
    ("errors", "until", "verdict", "action"),
    [(0.1, 9, "no_harm", "ship"), (0.2, 9, "may_harm", "keep_control"), (0.1, 0, "undecided", "wait")],
)
def test_live_and_analyze_agree(redis_url, tmp_path, errors, until, verdict, action):
    events = without_errors(visits(errors=(0.1, errors)), until, 9)
    with Store(redis_url, 4) as store:
        store.apply(migration())
        live = Live(store)
        live.send(events)
        reports = live.report(), analyzed(events, tmp_path, migration())
    assert [(each.arms["b"].verdict, each.decision.action) for each in reports] == [(verdict, action)] * 2


def test_a_late_start_of_the_goals_events_does_not_dilute_the_harm(tmp_path):
    events = without_errors(visits(errors=(0.1, 0.17), an_hour=1_500), 0, 5)
    report = analyzed(events, tmp_path, migration(window="6h"))
    assert report.decision.action == "keep_control"
    assert "No 'error' event came from" in messages(report, "silent_metric")[0]


def test_an_arm_that_logs_none_of_the_goals_events_is_named(tmp_path):
    report = analyzed(visits(errors=(0.1, 0)), tmp_path, migration())
    assert "there is none in arm 'b'" in messages(report, "silent_metric")[0]


def test_a_filter_that_matches_nothing_is_not_harmless(tmp_path):
    decision = analyzed(visits(2), tmp_path, migration(where={"code": 500})).decision
    assert decision.reason.startswith("Wait: no 'error' events that match the filter are coming")
