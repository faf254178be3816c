"""A backfill matures in the order of its arrival, which may follow the outcomes."""

import pytest

from tests.store.harness import START, experiment
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import DAY, SECOND

EITHER_METHOD = pytest.mark.parametrize("method", ["epoch", "glr"])


def visits(arm, numbers, ts, *, buy):
    for number in numbers:
        yield Exposure("test", f"{arm}{number}", arm, ts, None, 0)
        if buy:
            yield Conversion(f"{arm}{number}", ts, "purchase")


def looks(store, seconds):
    """As the planner would, once a second."""
    for second in seconds:
        store.pass_time(second)
        yield store.experiments.report("test")
        store.compact()


def kinds(report):
    return {warning.kind for warning in report.warnings}


def begin(store, **keys):
    store.apply(experiment(arms=["a", "b"], window="1s", **keys))
    store.pass_time(10)


@EITHER_METHOD
@pytest.mark.parametrize("ts", [START - DAY, START + 9 * SECOND], ids=["old", "dated as it is sent"])
def test_equal_arms_sorted_with_the_buyers_first_get_no_verdict(store, method, ts):
    begin(store, method=method)
    store.fold(*visits("a", range(100), ts, buy=True), *visits("a", range(100, 1_000), ts, buy=False))
    store.fold(*visits("b", range(100), ts, buy=True), *visits("b", range(100, 150), ts, buy=False))
    store.pass_time(13)
    store.fold(*visits("b", range(150, 1_000), ts, buy=False))

    reports = list(looks(store, range(14, 45)))
    assert {report.mature_users for report in reports} == {0, 1_150, 2_000}
    assert {report.arms["b"].verdict for report in reports} == {"undecided"}
    assert all("backfill" in kinds(report) for report in reports if report.mature_users == 1_150)
    assert "backfill" not in kinds(reports[-1])


@EITHER_METHOD
@pytest.mark.parametrize("ts", [START - DAY, START + 9 * SECOND], ids=["old", "dated as it is sent"])
def test_the_last_few_users_are_waited_for_though_they_are_under_one_percent(store, method, ts):
    begin(store, method=method)
    store.fold(*(event for arm in "ab" for event in visits(arm, range(60, 4_000), ts, buy=False)))
    store.fold(*visits("a", range(60), ts, buy=True))
    store.pass_time(13)
    store.fold(*visits("b", range(60), ts, buy=True))

    reports = list(looks(store, range(14, 45)))
    assert {report.mature_users for report in reports} == {0, 7_940, 8_000}
    assert {report.arms["b"].verdict for report in reports} == {"undecided"}


def test_the_user_limit_does_not_freeze_part_of_a_backfill(store):
    begin(store, max_users=100)
    store.fold(*visits("a", range(200), START - DAY, buy=False))
    store.pass_time(13)
    store.fold(*visits("b", range(199), START - DAY, buy=False), *visits("b", [199], START - DAY, buy=True))
    *_, last = looks(store, range(14, 45))
    assert (last.state, last.mature_users) == ("stopped", 400)


def clear_winner(ts, first=0):
    for arm, buyers in (("a", 50), ("b", 200)):
        yield from visits(arm, range(first, first + buyers), ts, buy=True)
        yield from visits(arm, range(first + buyers, first + 1_000), ts, buy=False)


def test_a_whole_backfill_decides_while_the_next_one_waits(store):
    begin(store)
    store.fold(*clear_winner(START - 2 * DAY))
    store.pass_time(25)
    store.fold(*clear_winner(START - DAY, first=1_000))
    *_, last = looks(store, range(26, 34))
    assert (last.users, last.mature_users, last.arms["b"].verdict) == (4_000, 2_000, "better")


def test_steady_stragglers_among_live_users_hold_no_verdict_back(store):
    begin(store)
    store.fold(*clear_winner(store.now))
    for second in range(11, 34):
        store.pass_time(second)
        store.fold(*visits("a", [-second], START, buy=False), *visits("b", [-second], store.now, buy=False))
    report = store.experiments.report("test")
    assert report.mature_users < report.users
    assert report.arms["b"].verdict == "better"
