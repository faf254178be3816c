"""A running consumer warns of placeholders and rejected events exactly as `analyze` does."""

import json
from itertools import count

from tests.support.topics import produce
from tests.support.traffic import conversion, exposure, now
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_until_equal
from trackstop.events.mapping import load_mapping
from trackstop.files.analysis import analyze
from trackstop.service.experiments import Experiments
from trackstop.service.rebuild import rebuild

KINDS = ("placeholder_ids", "rejected")


def untidy_records(people):
    """Only the wrong arm is refused in a record that names its experiment."""
    for name in people:
        seen = exposure(PATIENT, name, "short", now(), segment="mobile")
        bought = conversion(PATIENT, name, now(), 5)
        bought.pop("experiment", None)
        yield seen | {"anonymous_id": "undefined"}
        yield seen | {"arm": "shrot"}
        yield bought | {"anonymous_id": "null"}
        yield bought | {"value": "a lot"}
        yield bought | {"user": "undefined"}


def test_live_warnings_equal_those_of_analyze_also_across_a_rebuild(redis_url, kafka, tmp_path):
    sent, log = [], tmp_path / "events.jsonl"

    batches = count()

    def send(people=100):
        batch = next(batches)
        records = list(untidy_records(f"u{batch}-{number}" for number in range(people)))
        produce(kafka, records)
        sent.extend(records)

    def compare():
        log.write_text("".join(json.dumps(record) + "\n" for record in sent))
        offline = analyze(PATIENT, log)
        assert offline.counts.placeholder_ids == 2 * len(sent) // 5
        assert set(offline.counts.rejected) == {"unknown_arm", "bad_value", "placeholder_id"}
        expected = {w.kind: w.message for w in offline.report.warnings if w.kind in KINDS}
        assert expected.keys() == set(KINDS)
        wait_until_equal(
            lambda: {w.kind: w.message for w in store.report(PATIENT.name).warnings if w.kind in KINDS},
            expected,
        )

    with Trial(redis_url, kafka, PATIENT) as trial:
        consumer, store = trial.begin(), Experiments(redis_url)
        send()
        compare()
        consumer.stop()
        send()
        trial.consumer()
        compare()

        def send_during_each_pass(records):
            if records > 100:  # Not for what this has just sent, or the pass would never end.
                send(5)
                compare()

        rebuild(store, PATIENT.name, kafka, load_mapping(None), by="test", progress=send_during_each_pass)
        send()
        compare()
        store.close()
