"""A running consumer warns of placeholders and rejected events exactly as `analyze` does."""

import json

from tests.support.topics import produce
from tests.support.traffic import conversion, exposure, now
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_until_equal
from trackstop.files.analysis import analyze
from trackstop.service.experiments import Experiments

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


def test_live_warnings_equal_those_of_analyze(redis_url, kafka, tmp_path):
    sent, log = [], tmp_path / "events.jsonl"

    def send_and_compare(people):
        records = list(untidy_records(people))
        produce(kafka, records)
        sent.extend(records)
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
        send_and_compare(f"first{number}" for number in range(30))
        consumer.stop()
        trial.consumer()
        send_and_compare(f"second{number}" for number in range(20))
        store.close()
