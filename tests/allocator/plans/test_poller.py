"""Which plan is in use, as Redis changes and goes back in time."""

from itertools import count

import pytest
from msgspec import json

from tests.allocator.example_plans import NAME, make_plan
from trackstop_allocator.plans.plan import Run
from trackstop_allocator.plans.poller import GRACE, PlanCache

OURS = make_plan(epoch=5)
OLDER = make_plan(epoch=3)

_stamps = (b"%d" % number for number in count())


def show(plan_cache, now, *plans, stamp=...):
    """The plan in use once the plan cache has seen a Redis with these plans."""
    documents = {plan.experiment: json.encode(plan) for plan in plans}
    plan_cache.update(next(_stamps) if stamp is ... else stamp, documents, now)
    return plan_cache.routes[NAME].plan if NAME in plan_cache.routes else None


@pytest.fixture
def plan_cache():
    plan_cache = PlanCache()
    show(plan_cache, 0, OURS)
    return plan_cache


def test_a_deletion_takes_effect_at_once(plan_cache):
    assert show(plan_cache, 1) is None


def test_a_name_made_anew_starts_again_from_its_first_epoch(plan_cache):
    assert show(plan_cache, 1, make_plan(uid=8)) == make_plan(uid=8)


def test_an_older_plan_is_ignored_until_the_repair(plan_cache):
    assert show(plan_cache, 1, OLDER) == OURS
    assert show(plan_cache, 2, make_plan(epoch=6)).epoch == 6


def test_an_earlier_run_is_an_older_plan_and_a_name_made_anew_is_not(plan_cache):
    show(plan_cache, 1, make_plan(epoch=6, state="stopped"))
    restarted = make_plan(uid=8, epoch=4, run=Run(first_uid=OURS.uid, number=2))
    assert show(plan_cache, 2, restarted) == restarted
    assert show(plan_cache, 3, OURS) == restarted
    assert show(plan_cache, 4, make_plan(uid=9)) == make_plan(uid=9)


def test_an_older_plan_that_nobody_repairs_is_taken_in_the_end(plan_cache):
    show(plan_cache, 1, OLDER)
    assert show(plan_cache, GRACE, OLDER) == OURS
    assert show(plan_cache, GRACE + 1, OLDER) == OLDER


@pytest.mark.parametrize("state", ["running", "paused"])
def test_an_older_plan_never_undoes_a_stop(plan_cache, state):
    show(plan_cache, 1, make_plan(epoch=6, state="stopped"))
    show(plan_cache, 2, make_plan(epoch=3, state=state))
    assert show(plan_cache, 100 * GRACE, make_plan(epoch=3, state=state)).state == "stopped"


@pytest.mark.parametrize("state", ["paused", "stopped"])
def test_a_pause_or_stop_is_obeyed_whatever_its_epoch(plan_cache, state):
    assert show(plan_cache, 1, make_plan(epoch=4, state=state)).state == state


def test_an_arm_switched_off_is_obeyed_whatever_the_epoch(plan_cache):
    assert show(plan_cache, 1, make_plan((0.5, 0.5, 0), epoch=4, disabled=("long",))).disabled == ("long",)


def test_an_empty_redis_deletes_nothing(plan_cache):
    show(plan_cache, 1, stamp=None)
    assert show(plan_cache, 100 * GRACE, stamp=None) == OURS


def test_a_plan_outlives_a_repair_that_reaches_it_last(plan_cache):
    show(plan_cache, 1, stamp=None)
    assert show(plan_cache, 100 * GRACE, make_plan(experiment="search")) == OURS


def test_a_plan_that_is_missing_after_an_outage_goes_in_the_end(plan_cache):
    plan_cache.unconfirm()
    assert show(plan_cache, 1) == OURS
    assert show(plan_cache, 1 + GRACE) is None


def test_a_deletion_after_a_recovery_takes_effect_at_once(plan_cache):
    plan_cache.unconfirm()
    show(plan_cache, 1, OURS)
    assert show(plan_cache, 2) is None


def test_a_stamp_seen_before_gives_a_restore_away():
    plan_cache = PlanCache()
    show(plan_cache, 0, stamp=b"first")
    show(plan_cache, 1, OURS)
    assert show(plan_cache, 2, stamp=b"first") == OURS


@pytest.mark.parametrize("document", [b"{", b'{"format": 2}', json.encode(make_plan(experiment="other"))])
def test_a_bad_plan_replaces_no_good_one_and_holds_up_no_other(plan_cache, document):
    plan_cache.update(b"bad", {NAME: document, "search": json.encode(make_plan(experiment="search"))}, 1)
    assert plan_cache.routes[NAME].plan == OURS
    assert set(plan_cache.routes) == {NAME, "search"}
    assert set(plan_cache.unreadable) == {NAME}


def test_plans_age_from_when_redis_last_agreed(plan_cache):
    plan_cache.confirm(10)
    show(plan_cache, 11, OLDER)
    show(plan_cache, 12, OLDER)
    assert (plan_cache.confirmed_at, plan_cache.settled) == (10, False)
    show(plan_cache, 13, OURS)
    assert (plan_cache.confirmed_at, plan_cache.settled) == (13, True)


@pytest.mark.parametrize(("stamp", "expected"), [(b"written", None), (None, OURS)])
def test_a_saved_plan_does_not_revive_a_deleted_experiment(stamp, expected):
    plan_cache = PlanCache()
    plan_cache.restore([json.encode(OURS)], saved_at=0)
    assert show(plan_cache, 1, stamp=stamp) == expected
