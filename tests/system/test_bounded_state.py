"""Redis holds only what is still needed. Sizes are measured from outside, whatever the keys mean."""

import redis
from msgspec.structs import replace

from tests.support import reference
from tests.support.traffic import SECOND, conversion, exposure, now
from tests.support.trial import PATIENT, SIGNUP, Trial
from tests.support.waiting import wait_for

USERS = 5_000
BRIEF = replace(SIGNUP, lateness=3 * SECOND)

_SIZE = """
local bytes = 0
for _, key in ipairs(redis.call('KEYS', '*')) do bytes = bytes + #key + #redis.call('DUMP', key) end
return bytes
"""


def stored_bytes(url):
    with redis.from_url(url) as client:
        return client.eval(_SIZE, 0)


def wait_until_under_a_byte_a_user(url):
    """Over the few kilobytes that the experiment, its report and the offsets take."""
    wait_for(lambda: stored_bytes(url) < 6_000 + USERS, "the users' data to be freed", interval=0.3)


def enrol(trial, allocator):
    for number in range(USERS // 10):
        allocator.get(f"/v1/assign?experiment={trial.experiment.name}&user={number}&segment=mobile")
    trial.send_visits(USERS)
    trial.expect_counted()


def test_conversions_that_wait_in_vain_expire(redis_url, kafka):
    with Trial(redis_url, kafka, BRIEF) as trial:
        trial.begin()
        ts = now()
        trial.send([conversion(BRIEF, f"stranger-{number}", ts) for number in range(USERS)])
        wait_for(lambda: stored_bytes(redis_url) > 20 * USERS, "the conversions to be stored")
        wait_until_under_a_byte_a_user(redis_url)


def test_conversions_of_other_metrics_are_never_stored(redis_url, kafka):
    with Trial(redis_url, kafka, PATIENT) as trial:
        trial.begin()
        trial.send(
            [conversion(PATIENT, f"stranger-{number}", now(), metric="other") for number in range(USERS)]
        )
        trial.expect_counted()
        assert stored_bytes(redis_url) < 6_000 + USERS


def test_a_finished_experiment_frees_its_users_and_keeps_its_report(redis_url, kafka):
    with Trial(redis_url, kafka, BRIEF) as trial:
        trial.begin()
        enrol(trial, trial.allocator("--deadline", "30s"))
        assert stored_bytes(redis_url) > 10 * USERS
        trial.run("stop", BRIEF.name)
        wait_until_under_a_byte_a_user(redis_url)
        expected = reference.count_cells(BRIEF, trial.events)

        trial.send([exposure(BRIEF, f"too-late-{number}", "new", now()) for number in range(USERS)])
        trial.experiment = replace(BRIEF, name="witness", metric=replace(BRIEF.metric, name="other"))
        trial.apply()
        trial.expect_counted()
        report = trial.json("status", BRIEF.name)
        assert (report["state"], reference.cells_of(report)) == ("stopped", expected)
        assert stored_bytes(redis_url) < 2 * 6_000 + USERS


def test_delete_frees_everything_in_small_steps_and_the_name_starts_afresh(redis_url, kafka):
    experiment = replace(PATIENT, lateness=BRIEF.lateness)
    with Trial(redis_url, kafka, experiment) as trial, redis.from_url(redis_url) as client:
        trial.begin()
        enrol(trial, trial.allocator("--deadline", "30s"))
        client.config_resetstat()
        trial.run("delete", experiment.name, "--yes")
        assert (
            not {"cmdstat_keys", "cmdstat_flushdb", "cmdstat_flushall"} & client.info("commandstats").keys()
        )
        wait_until_under_a_byte_a_user(redis_url)
        assert "no experiment" in trial.run("status", experiment.name, status=2).stderr

        trial.apply()
        trial.events = []
        trial.expect_exact()


def test_deleting_one_experiment_leaves_another_with_the_same_users(redis_url, kafka):
    with Trial(redis_url, kafka, PATIENT) as trial:
        trial.apply(replace(PATIENT, name="doomed"))
        trial.begin()
        trial.send_visits(1000)
        trial.send([{**event, "experiment": "doomed"} for event in trial.events if "arm" in event])
        trial.expect_counted()
        trial.run("delete", "doomed", "--yes")
        trial.send(list(trial.events))  # Repeats count again if the users' records went too.
        trial.expect_counted()
