from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace as replace_settings

from msgspec.structs import replace

from tests.support import reference
from tests.support.topics import delete_records
from tests.support.traffic import exposure, now
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for


def test_a_rebuild_under_live_traffic_counts_everything_once(redis_url, any_kafka):
    with Trial(redis_url, any_kafka) as trial, ThreadPoolExecutor() as background:
        trial.begin()
        trial.send_visits(2000)
        trial.expect_counted()
        users = trial.report()["users"]
        rebuilding = background.submit(trial.run, "rebuild", "revenue")

        def send_until_rebuilt():
            trial.send_visits(20)
            assert trial.report()["users"] >= users
            return rebuilding.done()

        wait_for(send_until_rebuilt, "the rebuild")
        rebuilding.result()
        trial.send_visits()
        trial.expect_exact()


def test_a_rebuild_backfills_a_new_experiment_and_leaves_its_neighbour_alone(redis_url, any_kafka):
    with Trial(redis_url, any_kafka) as trial:
        older, newer = trial.experiment, replace(trial.experiment, name="newer")
        trial.begin()
        trial.send_visits()
        trial.send([{**event, "experiment": "newer"} for event in trial.events if "arm" in event])
        trial.expect_exact()
        trial.apply(newer)
        assert trial.report(newer)["users"] == 0
        trial.run("rebuild", "newer")
        trial.expect_cells(reference.count_cells(newer, trial.events), mature=True, experiment=newer)
        assert reference.cells_of(trial.report(older)) == reference.count_cells(older, trial.events)


def test_a_rebuild_takes_in_what_was_rejected_before_an_edit_and_needs_no_consumer(redis_url, kafka):
    with Trial(redis_url, kafka, PATIENT) as trial:
        trial.apply(replace(PATIENT, arms=PATIENT.arms[:2]))
        consumer = trial.consumer()
        trial.send_visits()
        trial.wait_for_report(lambda report: "rejected" in repr(report["warnings"]), "rejections")
        consumer.stop()
        trial.apply()
        trial.run("rebuild", PATIENT.name)
        assert reference.cells_of(trial.json("status", PATIENT.name)) == reference.count_cells(
            PATIENT, trial.events
        )
        trial.consumer()
        trial.expect_counted()


def test_a_rebuild_that_would_lose_users_is_refused(redis_url, apache_kafka):
    with Trial(redis_url, apache_kafka, PATIENT) as trial:
        trial.begin()
        trial.send_visits()
        trial.expect_counted()
        delete_records(apache_kafka, apache_kafka.exposures_topic)
        assert "--partial" in trial.run("rebuild", PATIENT.name, status=2).stderr
        trial.expect_counted()


def test_a_rebuild_from_a_misspelt_topic_is_refused(redis_url, kafka):
    with Trial(redis_url, replace_settings(kafka, exposures_topic="misspelt"), PATIENT) as trial:
        trial.apply()
        assert "misspelt" in trial.run("rebuild", PATIENT.name, status=2).stderr


def test_since_brings_back_what_a_name_that_was_used_before_leaves_out(redis_url, kafka):
    with Trial(redis_url, kafka, PATIENT) as trial:
        trial.apply()
        trial.send([exposure(PATIENT, "old", "short", now(), segment="mobile")])
        trial.run("delete", PATIENT.name, "--yes")
        trial.apply()
        trial.send([exposure(PATIENT, "new", "short", now(), segment="mobile")])
        assert "1 users since 20" in trial.run("rebuild", PATIENT.name).stdout
        assert (
            "2 users since 2020-01-01" in trial.run("rebuild", PATIENT.name, "--since", "2020-01-01").stdout
        )
        assert "--since is not" in trial.run("rebuild", PATIENT.name, "--since", "yesterday", status=2).stderr
