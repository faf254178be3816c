"""A `cycle` on the counts of a real store."""

import pytest

from tests.store.harness import START, Store, experiment
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import DAY, HOUR, SECOND

MIDNIGHT = (START // DAY + 1) * DAY
WEEKLY = experiment(arms=["a", "b"], cycle="7d", external=True)


@pytest.fixture
def store(redis_url):
    with Store(redis_url) as opened:
        opened.apply(WEEKLY)
        yield opened


def send(store, buyers_by_day):
    """Each arm has 100 users a day, at noon. 50 of the control's buy."""
    for day, buyers in enumerate(buyers_by_day):
        noon = MIDNIGHT + day * DAY + 12 * HOUR
        store.now, events = noon + SECOND, []
        for arm, bought in (("a", 50), ("b", buyers)):
            users = [f"{arm}{day}-{number}" for number in range(100)]
            events += [Exposure("test", user, arm, noon) for user in users]
            events += [Conversion(user, noon + SECOND, "purchase") for user in users[:bought]]
        store.fold(*events)


def report_on(store, day):
    store.pass_time((MIDNIGHT + day * DAY - START) / SECOND)
    return store.experiments.report("test")


def test_twelve_days_weigh_the_weekend_as_two_sevenths(store):
    send(store, [58] * 5 + [30] * 2 + [58] * 5)
    assert report_on(store, 12).arms["b"].lift == pytest.approx(0, abs=1e-9)


def test_a_mailing_is_judged_once_nobody_has_come_for_a_cycle(store):
    send(store, [90] * 3)
    assert report_on(store, 9).decision.action == "wait"
    report = report_on(store, 10)
    assert report.decision.action == "ship"
    assert "cycle" in [warning.kind for warning in report.warnings]
