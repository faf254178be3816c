"""A released consumer is replaced by today's in mid-traffic, while the released sidecar keeps running."""

import random

from tests.released.visits import (
    GUARDED,
    GUARDED_RATES,
    PATIENT,
    QUICK_GROUP,
    Visits,
    apply,
    assign,
    expect_cells,
    report_of,
)
from tests.support.metrics import sample
from tests.support.released import V0_1
from tests.support.topics import produce
from tests.support.waiting import repeating, wait_for, wait_until_equal

REVENUE = {
    "name": "revenue",
    "arms": ["a", "b", "c"],
    "segments": {"mobile": {}, "desktop": {}},
    "metric": {"name": "order", "family": "gaussian", "window": "1s"},
    "lateness": "4s",
    "delta": 1e-9,
}
"""Its arms are alike, so it runs on. An event that is lost or counted twice shows in its sums."""

SIGNUP = {
    "name": "signup",
    "arms": ["a", "b", "c"],
    "metric": {"name": "signup", "window": "1s"},
    "lateness": "4s",
}

CHECKOUT = SIGNUP | GUARDED | {"name": "checkout", "metric": {"name": "checkout", "window": "1s"}}


class Shop:
    """An app whose visitors get their arms in `revenue` from a sidecar."""

    def __init__(self, sidecar, kafka):
        self.visits = Visits(REVENUE)
        self.answers = {}
        self._sidecar, self._kafka, self._random = sidecar, kafka, random.Random(0)

    def serve(self, users):
        events, draw = [], self._random
        for _ in range(users):
            user, segment = f"user-{len(self.answers)}", draw.choice(["mobile", "desktop"])
            answer = assign(self._sidecar, "revenue", user, segment=segment)
            assert answer["reason"] == "assigned"
            values = [draw.randint(1, 400) / 4 for _ in range(draw.randrange(3))]
            device = f"device-of-{user}" if values and draw.random() < 0.1 else None
            place = {"segment": segment, "epoch": answer["epoch"], "device": device}
            events += self.visits.add(user, answer["arm"], values, **place)
            self.answers[user] = answer
        produce(self._kafka, events + draw.sample(events, len(events) // 10))

    def open(self):
        return repeating(lambda: self.serve(10), interval=0.1)

    def newest_epoch(self):
        return self.answers[f"user-{len(self.answers) - 1}"]["epoch"]

    def wait_for_more_users(self, users):
        goal = len(self.answers) + users
        wait_for(lambda: len(self.answers) >= goal, "more visitors")


def verdicts(consumer):
    return {arm: each["verdict"] for arm, each in report_of(consumer, "signup")["arms"].items()}


def guardrails(consumer):
    report = report_of(consumer, "checkout")
    statuses = {arm: each["guardrails"]["errors"]["status"] for arm, each in report["arms"].items()}
    return report["state"], report["decision"]["arm"], statuses


def test_an_upgrade_in_mid_traffic_changes_no_count_verdict_or_arm(release, each_released, trackstop, kafka):
    released, has_guardrails = each_released, release != V0_1
    experiments = [REVENUE, SIGNUP, CHECKOUT] if has_guardrails else [REVENUE, SIGNUP]
    for experiment in experiments:
        apply(released, experiment)
    old, old_sidecar = released.consumer(*QUICK_GROUP), released.allocator(*PATIENT)
    shop, signups = Shop(old_sidecar, kafka), Visits(SIGNUP)
    produce(kafka, signups.at_rates("early", 200, a=0.1, b=0.5, c=0.1))
    fallen = {"a": None, "b": "better", "c": "undecided"}
    shipped = ("decided", "b", {"a": None, "b": "passed", "c": "failed"})
    if has_guardrails:
        produce(kafka, Visits(CHECKOUT).with_errors("buyer", 200, **GUARDED_RATES))

    with shop.open():
        wait_until_equal(lambda: verdicts(old), fallen)
        wait_for(lambda: report_of(old, "revenue")["mature_users"], "mature users")
        # These bring the arm's rate down to the control's, so only the stored verdict says `better`.
        produce(kafka, signups.at_rates("late", 800, b=0))
        expect_cells(old, "signup", signups.cells, mature=True)
        if has_guardrails:
            wait_until_equal(lambda: guardrails(old), shipped)
        assert old.stop() == 0
        last_old_epoch = released.json("status", "revenue")["epoch"]
        shop.wait_for_more_users(30)
        new = trackstop.consumer(*QUICK_GROUP)
        wait_for(lambda: shop.newest_epoch() > last_old_epoch, "a plan of the new consumer", timeout=120)
        shop.wait_for_more_users(30)

    for visits in (shop.visits, signups):
        expect_cells(new, visits.name, visits.cells, mature=True)
        expect_cells(new, visits.name, visits.cells)
        kinds = {warning["kind"] for warning in report_of(new, visits.name)["warnings"]}
        assert not kinds & {"lost_events", "two_arms", "rejected"}
    assert verdicts(new) == fallen
    if has_guardrails:
        assert guardrails(new) == shipped

    for sidecar in (old_sidecar, released.allocator(*PATIENT), trackstop.allocator(*PATIENT)):
        for user, first in list(shop.answers.items())[::3]:
            assert assign(sidecar, "revenue", user, segment="mobile") == first

    trackstop.run("stop", "signup", "--serve", "b")
    wait_until_equal(lambda: assign(old_sidecar, "signup", "anyone")["reason"], "stopped")
    assert assign(old_sidecar, "signup", "anyone")["arm"] == "b"
    apply(trackstop, SIGNUP | {"name": "later"})
    wait_until_equal(lambda: sample(old_sidecar, "trackstop_allocator_plans"), len(experiments) + 1)
    assert assign(old_sidecar, "later", "anyone")["reason"] == "assigned"
    assert sample(old_sidecar, "trackstop_allocator_unreadable_plans") == 0
