"""Silent and late streams, through the pipeline and a real store, and in `analyze`."""

import json
import random

import pytest

from tests.events.records import Record, decoder_for
from tests.store.harness import PARTITION, START, Store
from trackstop.config.experiment_schema import parse_experiment
from trackstop.files.analysis import analyze
from trackstop.ingest.pipeline import Pipeline
from trackstop.model.units import MINUTE, SECOND
from trackstop.planner.step import report_of
from trackstop.store.writer import Progress

ERRORS = {"name": "error", "goal": "decrease", "tolerance": 0.04}


def shop(errors=ERRORS):
    return parse_experiment(
        {
            "name": "shop",
            "arms": ["a", "b"],
            "external": True,
            "margin": 0.03,
            "power": 0.8,
            "metric": {"name": "purchase", "window": "10m"},
            "guardrails": {"errors": errors},
        }
    )


def visits(hours=6, *, errors=(0.1, 0.1), an_hour=600):
    """Arm b sells 20% against 10%. Events come a minute after the exposure."""
    rng = random.Random(1)
    for number in range(hours * an_hour):
        arm, user, ts = number % 2, f"u{number}", START + number * 60 * MINUTE // an_hour
        yield {"type": "exposure", "experiment": "shop", "user": user, "arm": "ab"[arm], "ts": ts}
        for metric, rate in (("purchase", (0.1, 0.2)[arm]), ("error", errors[arm])):
            if rng.random() < rate:
                yield {"type": "conversion", "metric": metric, "user": user, "ts": ts + MINUTE}


def hour_of(event):
    return (event["ts"] - START) / (60 * MINUTE)


def without_errors(events, start, end):
    return [
        event for event in events if not (event.get("metric") == "error" and start <= hour_of(event) < end)
    ]


class Live:
    def __init__(self, store):
        self.store = store
        self.pipeline = Pipeline(
            store.writer, decoder_for(), store.experiments.catalog.entries, lambda: store.now
        )

    def send(self, events, arrival=lambda event: event["ts"]):
        """In the order of arrival, with the clock and the watermark following, ten minutes at a time."""
        waiting = sorted(events, key=arrival, reverse=True)
        while waiting:
            self.store.now = max(self.store.now, arrival(waiting[-1])) + 10 * MINUTE
            records = []
            while waiting and arrival(waiting[-1]) <= self.store.now:
                records.append(Record(waiting.pop()))
            self._fold(records)

    def report(self):
        """An hour later, when everyone is mature."""
        self.store.now += 60 * MINUTE
        self._fold([])
        entry = self.store.experiments.catalog.entry("shop")
        return report_of(entry.history, self.store.counts("shop"), self.store.now)

    def _fold(self, records):
        self.pipeline.read(PARTITION, records)
        self.pipeline.fold({PARTITION: Progress(0, self.store.now)})
        self.pipeline.drain()
        self.store.tidy()


@pytest.fixture
def live(redis_url):
    with Store(redis_url, 4) as store:
        store.apply(shop())
        yield Live(store)


def messages(report, kind):
    return [warning.message for warning in report.warnings if warning.kind == kind]


def analyzed(events, tmp_path, experiment=None):
    log = tmp_path / "events.jsonl"
    log.write_text("".join(json.dumps(event) + "\n" for event in events))
    return analyze(experiment or shop(), log, now=START + 100_000 * SECOND).report


@pytest.mark.parametrize(
    ("missing", "says", "status"),
    [
        ((0, 9), "No 'error' event has come from anyone", "open"),
        ((2, 9), "No 'error' event has come since", "open"),
        ((0, 4), "No 'error' event came from", "failed"),
        ((1, 4), "No 'error' event came from", "failed"),
    ],
)
def test_a_harmful_arm_does_not_ship_while_its_errors_are_missing(live, tmp_path, missing, says, status):
    events = without_errors(visits(errors=(0.1, 0.2), an_hour=1_500), *missing)
    live.send(events)
    reports = live.report(), analyzed(events, tmp_path)
    for report in reports:
        assert report.arms["b"].guardrails["errors"].status == status
        assert report.decision.action == ("wait" if status == "open" else "keep_control")
        assert ("may_be_empty" in report.decision.reason) == (status == "open")
        assert [message[: len(says)] for message in messages(report, "silent_metric")] == [says]
    assert messages(reports[0], "silent_metric") == messages(reports[1], "silent_metric")


def test_a_gap_that_is_filled_is_forgotten(live):
    events = list(visits())
    kept = without_errors(events, 2, 9)
    live.send(kept)
    assert live.report().decision.action == "wait"
    live.send(event for event in events if event.get("metric") == "error" and hour_of(event) >= 2)
    report = live.report()
    assert (report.decision.action, messages(report, "silent_metric")) == ("ship", [])


def test_a_guardrail_that_may_be_empty_passes_on_no_events(tmp_path):
    report = analyzed(visits(errors=(0, 0)), tmp_path, shop(ERRORS | {"may_be_empty": True}))
    assert (report.decision.action, messages(report, "silent_metric")) == ("ship", [])


def test_a_sum_is_silent_while_its_events_have_no_value(live, tmp_path):
    summed = shop(ERRORS | {"family": "gaussian", "cap": 1})
    live.store.experiments.delete("shop")
    live.store.apply(summed)
    live.send(visits(2))
    for report in (live.report(), analyzed(visits(2), tmp_path, summed)):
        assert messages(report, "silent_metric")[0].startswith("No 'error' event with a value has come")


def delayed(share, *, whole_user=False):
    """That share of the users' exposures arrive 90 minutes late."""

    def arrival(event):
        is_late = int(event["user"][1:]) // 2 % 100 < share * 100
        return event["ts"] + 90 * MINUTE * (is_late and (whole_user or event["type"] == "exposure"))

    return arrival


@pytest.mark.parametrize(
    ("arrival", "warns", "action"),
    [
        (delayed(0.9), True, "wait"),
        (delayed(0.03), True, "ship"),
        (delayed(0.3, whole_user=True), False, "ship"),
    ],
    ids=["an outage", "stragglers", "phones that bring their conversions along"],
)
def test_late_exposures_hold_verdicts_only_if_they_lost_many_conversions(live, arrival, warns, action):
    live.send(visits(), arrival)
    report = live.report()
    assert report.decision.action == action
    assert ("rebuild" in report.decision.reason) == (action == "wait")
    # 90 minutes are rounded up to 2¹³ s.
    assert ['lateness = "3h"' in message for message in messages(report, "late_events")] == [True] * warns


def test_late_exposures_under_an_anonymous_id_find_their_users_dropped_conversions(live):
    events = [
        event | {"user": f"d{event['user'][1:]}"}
        if event["type"] == "exposure"
        else event | {"anonymous_id": f"d{event['user'][1:]}"}
        for event in visits(3)
    ]
    live.send(events, delayed(1))
    assert "No verdict falls" in messages(live.report(), "late_events")[0]


def test_dropped_conversions_that_are_sent_again_end_the_fault_and_a_replay_raises_none(live):
    events = list(visits())
    live.send(events, delayed(0.9))
    assert live.report().decision.action == "wait"
    live.send(events)
    report = live.report()
    assert (report.decision.action, messages(report, "late_events")) == ("ship", [])


def test_exposures_are_still_known_to_be_late_once_the_slots_have_expired(live):
    events = list(visits(3))
    live.send(event for event in events if event["type"] == "conversion")
    live.report()
    slots = live.store.keys("dropped")
    assert all(live.store.database.client.ttl(key) > 0 for key in slots)
    live.store.database.client.delete(*slots)
    live.send(event for event in events if event["type"] == "exposure")
    assert "No verdict falls" in messages(live.report(), "late_events")[0]
