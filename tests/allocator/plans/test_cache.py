"""Which plan is in use, as Redis changes and goes back in time."""

from itertools import count

import pytest
from msgspec import json

from tests.allocator.example_plans import NAME, make_plan
from trackstop_allocator.plans.cache import GRACE, PlanBook

OURS = make_plan(epoch=5)
OLDER = make_plan(epoch=3)

_stamps = (b"%d" % number for number in count())


def show(book, now, *plans, stamp=...):
    """The plan in use once the book has seen a Redis with these plans."""
    documents = {plan.experiment: json.encode(plan) for plan in plans}
    book.update(next(_stamps) if stamp is ... else stamp, documents, now)
    return book.routes[NAME].plan if NAME in book.routes else None


@pytest.fixture
def book():
    book = PlanBook()
    show(book, 0, OURS)
    return book


def test_a_deletion_takes_effect_at_once(book):
    assert show(book, 1) is None


def test_a_name_made_anew_starts_again_from_its_first_epoch(book):
    assert show(book, 1, make_plan(uid=8)) == make_plan(uid=8)


def test_an_older_plan_is_ignored_until_the_repair(book):
    assert show(book, 1, OLDER) == OURS
    assert show(book, 2, make_plan(epoch=6)).epoch == 6


def test_an_older_plan_that_nobody_repairs_is_taken_in_the_end(book):
    show(book, 1, OLDER)
    assert show(book, GRACE, OLDER) == OURS
    assert show(book, GRACE + 1, OLDER) == OLDER


@pytest.mark.parametrize("state", ["running", "paused"])
def test_an_older_plan_never_undoes_a_stop(book, state):
    show(book, 1, make_plan(epoch=6, state="stopped"))
    show(book, 2, make_plan(epoch=3, state=state))
    assert show(book, 100 * GRACE, make_plan(epoch=3, state=state)).state == "stopped"


@pytest.mark.parametrize("state", ["paused", "stopped"])
def test_a_pause_or_stop_is_obeyed_whatever_its_epoch(book, state):
    assert show(book, 1, make_plan(epoch=4, state=state)).state == state


def test_an_arm_switched_off_is_obeyed_whatever_the_epoch(book):
    assert show(book, 1, make_plan((0.5, 0.5, 0), epoch=4, disabled=("long",))).disabled == ("long",)


def test_an_empty_redis_deletes_nothing(book):
    show(book, 1, stamp=None)
    assert show(book, 100 * GRACE, stamp=None) == OURS


def test_a_plan_outlives_a_repair_that_reaches_it_last(book):
    show(book, 1, stamp=None)
    assert show(book, 100 * GRACE, make_plan(experiment="search")) == OURS


def test_a_plan_that_is_missing_after_an_outage_goes_in_the_end(book):
    book.doubt()
    assert show(book, 1) == OURS
    assert show(book, 1 + GRACE) is None


def test_a_deletion_after_a_recovery_takes_effect_at_once(book):
    book.doubt()
    show(book, 1, OURS)
    assert show(book, 2) is None


def test_a_stamp_seen_before_gives_a_restore_away():
    book = PlanBook()
    show(book, 0, stamp=b"first")
    show(book, 1, OURS)
    assert show(book, 2, stamp=b"first") == OURS


@pytest.mark.parametrize("document", [b"{", b'{"format": 2}', json.encode(make_plan(experiment="other"))])
def test_a_bad_plan_replaces_no_good_one_and_holds_up_no_other(book, document):
    book.update(b"bad", {NAME: document, "search": json.encode(make_plan(experiment="search"))}, 1)
    assert book.routes[NAME].plan == OURS
    assert set(book.routes) == {NAME, "search"}
    assert set(book.unreadable) == {NAME}


def test_plans_age_from_when_redis_last_agreed(book):
    book.confirm(10)
    show(book, 11, OLDER)
    show(book, 12, OLDER)
    assert (book.confirmed_at, book.settled) == (10, False)
    show(book, 13, OURS)
    assert (book.confirmed_at, book.settled) == (13, True)


@pytest.mark.parametrize(("stamp", "expected"), [(b"written", None), (None, OURS)])
def test_a_saved_plan_does_not_revive_a_deleted_experiment(stamp, expected):
    book = PlanBook()
    book.restore([json.encode(OURS)], saved_at=0)
    assert show(book, 1, stamp=stamp) == expected
