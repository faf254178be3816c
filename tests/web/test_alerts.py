from datetime import UTC, datetime, timedelta

import pytest

from tests.web.examples import (
    DECISIVE,
    EARLY,
    GUARDRAILS,
    LOST_EXPOSURES,
    NO_WINNER,
    ONE_HARMFUL,
    TWO_WINNERS,
    guarded,
)


def alert(status="firing", began=None, labels=None, **more):
    return {
        "status": status,
        "labels": {"alertname": "ErrorsUp", "experiment": "copy"} | (labels or {}) | more,
        "annotations": {"summary": "errors doubled"},
        "startsAt": began or datetime.now(UTC).isoformat(),
        "endsAt": "0001-01-01T00:00:00Z",
    }


@pytest.fixture
def notify(api):
    def send(*alerts, **envelope):
        body = {"version": "4", "status": "firing", "receiver": "trackstop", "alerts": alerts} | envelope
        status, answer = api.call("/v1/hooks/alerts", method="POST", body=body)
        assert status == 200
        return [f"{outcome['outcome']}: {outcome['message']}" for outcome in answer["alerts"]]

    return send


def test_a_bare_alert_stops_on_the_control_even_with_a_winner(experiments, notify):
    experiments.begin(DECISIVE)
    assert notify(alert()) == ["applied: stopped, serving 'control'"]
    last = experiments.history("copy").changes[-1]
    assert (last.action, last.by, last.reason) == ("stop", "alert ErrorsUp, from 127.0.0.1", "errors doubled")


def test_a_bare_alert_about_an_arm_switches_only_that_arm_off(experiments, notify):
    experiments.begin(ONE_HARMFUL)
    assert notify(alert(arm="long")) == ["applied: switched 'long' off"]
    assert notify(alert(arm="long")) == ["ignored: 'long' is already switched off"]
    assert (experiments.history("copy").state, experiments.history("copy").disabled) == ("running", ("long",))


def test_grafanas_body_is_understood(experiments, notify):
    experiments.begin()
    extras = {"values": {"A": 1, "B": 1}, "valueString": "[ var='A' ]", "silenceURL": "", "annotations": None}
    sent = alert(began="2999-01-01T09:51:03.157076123+02:00", grafana_folder="trackstop") | extras
    outcomes = notify(sent, version="1", orgId=1, state="alerting", title="[FIRING:1]", truncatedAlerts=0)
    assert outcomes == ["applied: stopped, serving 'control'"]


@pytest.mark.parametrize(
    ("rows", "on_decision", "served"),
    [(DECISIVE, "hold", "short"), (NO_WINNER, "hold", "control"), (DECISIVE, "control", "control")],
)
def test_ship_serves_the_best_arm_if_there_is_one_and_the_file_allows(
    experiments, notify, rows, on_decision, served
):
    experiments.begin(rows, on_decision=on_decision)
    notify(alert(trackstop_action="ship"))
    assert (experiments.history("copy").state, experiments.history("copy").serve) == ("stopped", served)


@pytest.mark.parametrize(
    ("rows", "sent", "why"),
    [
        (EARLY, {"trackstop_action": "ship"}, "the decision is to wait"),
        (LOST_EXPOSURES, {"trackstop_action": "ship"}, "did not get the users"),
        ([(5000, 1000), (2500, 100), (5000, 200)], {"trackstop_action": "ship"}, "did not get the users"),
        (DECISIVE, {"status": "resolved"}, "not firing"),
        (DECISIVE, {"trackstop_action": "none"}, "only informs"),
        (DECISIVE, {"trackstop_action": "shpi"}, "must be one of"),
        (DECISIVE, {"trackstop_action": "stop", "alertname": "DatasourceNoData"}, "could not evaluate"),
        (DECISIVE, {"trackstop_action": "disable"}, "no arm label"),
        (DECISIVE, {"arm": "short", "verdict": "better"}, "good news"),
        (DECISIVE, {"arm": "short", "action": "ship"}, "good news"),
        (DECISIVE, {"labels": {"arm": "short", "status": "passed"}}, "good news"),
        (DECISIVE, {"arm": "control"}, "is the control"),
        (DECISIVE, {"arm": "gone"}, "has no arm"),
        (DECISIVE, {"experiment": ""}, "no experiment label"),
        (DECISIVE, {"experiment": "gone"}, "no experiment named"),
    ],
)
def test_an_alert_that_must_not_act_says_why(experiments, notify, rows, sent, why):
    before = experiments.begin(rows)
    (outcome,) = notify(alert(**sent))
    assert outcome.startswith("ignored")
    assert why in outcome
    assert experiments.history("copy") == before


@pytest.mark.parametrize(
    ("errors", "served"),
    [
        ((250, 250, 250), "short"),
        ((250, 600, 250), "long"),
        ((250, 600, 600), "control"),
        ((1500, 1550, 2500), None),
    ],
)
def test_ship_obeys_the_guardrails_whatever_arm_the_alert_names(experiments, notify, errors, served):
    experiments.begin(guarded(TWO_WINNERS, errors), guardrails=GUARDRAILS)
    (outcome,) = notify(alert(trackstop_action="ship", arm="short"))
    assert experiments.history("copy").serve == served
    assert served or "waits for the guardrail 'errors'" in outcome


def test_ship_leaves_it_to_a_person_when_the_served_arm_is_not_the_decisions(experiments, notify):
    experiments.begin(TWO_WINNERS, on_decision="ship_best")
    assert experiments.report("copy").serving == "short"
    outcomes = notify(alert(trackstop_action="ship"), alert(arm="short"))
    assert outcomes[1] == "ignored: everyone gets 'control', but the decision is 'long': a person must choose"


def test_switching_off_arms_that_failed_a_guardrail_leaves_the_decision_to_keep_the_control(
    experiments, notify
):
    experiments.begin(guarded(TWO_WINNERS, (250, 600, 600)), guardrails=GUARDRAILS)
    assert experiments.report("copy").decision.action == "keep_control"
    failed = [alert(trackstop_action="disable", arm=arm, guardrail="errors") for arm in ("short", "long")]
    assert notify(alert(trackstop_action="ship"), *failed)[-1] == "applied: stopped, serving 'control'"


def test_nothing_ships_while_a_person_has_paused(experiments, notify):
    experiments.begin(DECISIVE)
    experiments.pause("copy", by="test")
    assert notify(alert(trackstop_action="ship")) == ["ignored: the experiment is paused, so nothing ships"]


def test_a_repeat_does_not_undo_what_a_person_chose_since(experiments, notify):
    experiments.begin()
    pausing, stopping = alert(trackstop_action="pause"), alert()
    assert notify(pausing) == ["applied: paused"]
    experiments.resume("copy", by="test")
    assert notify(pausing) == ["ignored: the experiment was resumed after the alert began"]
    assert notify(alert(trackstop_action="pause")) == ["applied: paused"]
    notify(stopping)
    chosen = experiments.stop("copy", serve="short", by="test")
    assert notify(stopping) == ["ignored: the experiment is already stopped"]
    assert experiments.history("copy") == chosen


def test_a_late_alert_spares_a_new_experiment_of_the_same_name(experiments, notify):
    old = experiments.begin()
    repeated = alert()
    experiments.delete("copy")
    new = experiments.begin()
    raised_from_an_old_scrape = alert(experiment_start=str(old.started_at))
    notify(repeated, raised_from_an_old_scrape)
    assert experiments.history("copy") == new


def test_the_start_label_holds_when_the_senders_clock_is_behind(experiments, notify):
    history = experiments.begin()
    behind = (datetime.now(UTC) - timedelta(hours=1)).isoformat()
    notify(alert(began=behind, experiment_start=str(history.started_at)))
    assert experiments.history("copy").state == "stopped"


@pytest.mark.parametrize("began", ["0001-01-01T00:00:00Z", "2026-12-01T10:01:00Z"])
def test_a_time_that_is_unset_or_rounded_to_the_second_is_not_late(experiments, notify, began):
    experiments.clock = lambda: 1_796_119_260_900_000
    experiments.begin()
    experiments.delete("copy")
    experiments.begin()
    assert notify(alert(began=began)) == ["applied: stopped, serving 'control'"]


def test_an_alert_that_began_long_ago_is_obeyed_if_the_name_is_new(experiments, notify):
    experiments.begin()
    assert notify(alert(began="2020-01-01T00:00:00Z")) == ["applied: stopped, serving 'control'"]


def test_a_stop_wins_over_a_ship_in_one_notification(experiments, notify):
    experiments.begin(DECISIVE)
    notify(alert(trackstop_action="ship"), alert(experiment="gone"), alert())
    assert experiments.history("copy").serve == "control"


def test_a_ship_that_races_a_stop_does_not_change_what_is_served(experiments, notify):
    experiments.begin(DECISIVE)
    counts = experiments.counts

    def stop_meanwhile(entry):
        experiments.counts = counts
        experiments.stop("copy", by="another consumer")
        return counts(entry)

    experiments.counts = stop_meanwhile
    assert notify(alert(trackstop_action="ship")) == ["ignored: the experiment is already stopped"]
    assert experiments.history("copy").serve == "control"
