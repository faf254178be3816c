"""Whom a plan leaves out, why, and in which order."""

import re
from typing import get_args

import numpy as np
import pytest
from msgspec import json
from msgspec.structs import replace
from scipy import stats
from xxhash import xxh3_64_digest

from tests.allocator.example_plans import all_to, gated, make_plan, users, visit
from tests.allocator.plans.test_route import CHANCE, are_independent
from tests.support.tools import REPOSITORY
from trackstop_allocator import Assignment, InvalidInputError
from trackstop_allocator.assignment import Reason
from trackstop_allocator.plans.gates import GATES
from trackstop_allocator.plans.plan import LayerRange, read_plan
from trackstop_allocator.plans.route import Route

CROWD = [visit(str(number)) for number in range(20_000)]


def layer(start, end, name="page"):
    return LayerRange(name=name, start=start, end=end)


def answer_when_new(route, visitor):
    offer = route.leave_out(visitor) or route.propose(visitor)
    return offer if isinstance(offer, Assignment) else route.answer(visitor, offer, "assigned")


def answers(plan, crowd=CROWD):
    route = Route(plan)
    return [answer_when_new(route, visitor) for visitor in crowd]


def enrolled(plan, crowd=CROWD):
    return np.array([answer.in_experiment for answer in answers(plan, crowd)])


def has_share(chosen, share):
    return stats.binomtest(int(chosen.sum()), len(chosen), share).pvalue > CHANCE


def test_a_higher_ramp_enrols_its_share_and_everyone_of_a_lower_one_in_the_same_arm():
    before = answers(gated(make_plan(), traffic=0.0))
    assert {answer.reason for answer in before} == {"not_in_traffic"}
    for traffic in (0.01, 0.5, 1.0):
        after = answers(gated(make_plan(), traffic=traffic))
        assert has_share(np.array([answer.in_experiment for answer in after]), traffic)
        assert all(old == new for old, new in zip(before, after, strict=True) if old.in_experiment)
        before = after


def test_the_ramp_the_layer_and_the_arm_are_independent():
    """The layer has the experiment's name, which must not tie them either."""
    arms = [answer.arm for answer in answers(make_plan())]
    in_ramp = enrolled(gated(make_plan(), traffic=0.3))
    in_layer = enrolled(gated(make_plan(), layer=layer(0, 0.3, "checkout")))
    assert are_independent(arms, in_ramp * 2 + in_layer)
    assert are_independent(in_ramp, in_layer)


@pytest.mark.parametrize("other", [{"experiment": "search"}, {"uid": 8}])
def test_each_experiment_ramps_with_other_users(other):
    assert are_independent(
        *(enrolled(gated(plan, traffic=0.5)) for plan in (make_plan(), make_plan(**other)))
    )


def test_ranges_that_tile_a_layer_give_each_user_to_one_experiment():
    ranges = [(0, 0.1), (0.1, 0.6), (0.6, 1)]
    plans = [gated(make_plan(experiment=f"e{n}", uid=n), layer=layer(*r)) for n, r in enumerate(ranges)]
    members = [enrolled(plan) for plan in plans]
    assert (sum(members) == 1).all()
    assert all(has_share(each, end - start) for each, (start, end) in zip(members, ranges, strict=True))
    assert are_independent(members[1], enrolled(replace(plans[1], layer=layer(0.1, 0.6, "other"))))


def test_the_places_in_a_ramp_and_a_layer_never_change_between_releases():
    def in_lower_half(salt, user):
        return xxh3_64_digest(salt + xxh3_64_digest(user.encode()))[0] < 128

    crowd = [visit(user) for user in users(200)]
    for salt, gate in (
        (b"ramp\0\0\0\7\0\0\0\x08checkout", {"traffic": 0.5}),
        (b"layerpage", {"layer": layer(0, 0.5)}),
    ):
        expected = [in_lower_half(salt, user) for user in users(200)]
        assert list(enrolled(gated(make_plan(), **gate), crowd)) == expected


def test_the_first_gate_that_applies_gives_the_arm_the_value_and_the_reason():
    """Each step lifts the cause of the answer before."""
    plan = all_to("long", segments=("a",), values=("0", "1", "2"), state="stopped", serve="long")
    plan = replace(plan, probabilities=None, traffic=0.0, highest_traffic=0.0, layer=layer(0, 1e-12))
    plan = replace(plan, overrides={"null": "short"}, disabled=("short",), external=True)
    user = "null"
    for expected, change in [
        (("stopped", "long"), {"state": "paused", "serve": "control"}),
        (("paused", "control"), {"state": "decided", "serve": "long"}),
        (("decided", "long"), {"serve": None}),
        (("disabled", "control"), {"disabled": ()}),
        (("forced", "short"), {"overrides": {}}),
        (("external", "control"), {"external": False}),
        (("placeholder_id", "control"), {}),
        (("other_layer", "control"), {"layer": None}),
        (("not_in_traffic", "control"), {"highest_traffic": 1.0}),
        (("decided", "control"), {"state": "running"}),
        (("user_limit", "control"), {"gated_probabilities": ((0,), (0,), (1,))}),
        (("not_in_traffic", "control"), {"traffic": 1.0}),
        (("unknown_segment", "control"), {"default_segment": "a"}),
        (("assigned", "long"), {}),
    ]:
        answer = answer_when_new(Route(plan), visit(user))
        assert (answer.reason, answer.arm) == expected
        assert answer.value == plan.arms.index(answer.arm)
        assert answer.in_experiment == (answer.reason == "assigned")
        plan = replace(plan, **change)
        if answer.reason == "placeholder_id":
            user = "0"


def test_the_manual_lists_the_gates_in_their_order():
    manual = (REPOSITORY / "docs" / "allocator.md").read_text()
    rows = re.findall(r"^\| \d+ \| `(\w+)` \| (\w+) \|", manual, re.MULTILINE)
    assert rows == [(gate.reason, gate.stage) for gate in GATES]
    assert all(f"`{reason}`" in manual for reason in get_args(Reason))


def test_whole_numbers_become_floats_beside_a_float():
    assert repr(make_plan(values=("1", "1.5", "2")).values_by_arm()["control"]) == "1.0"
    assert repr(make_plan(values=("1", "0", "2")).values_by_arm()["control"]) == "1"
    assert make_plan(values=("0.5", "1" + "0" * 4_000, "2")).values_by_arm()["short"] == 10**4_000


@pytest.mark.parametrize(
    "fault",
    [
        {"traffic": 1.5},
        {"traffic": 0.5, "highest_traffic": 0.1},
        {"layer": layer(0.5, 0.5)},
        {"overrides": {"qa": "missing"}},
        {"values": ("1", "2")},
        {"values": ("1", "2", "3", "4")},
        {"values": ("1", "2", "{")},
        {"gated_probabilities": ((1,), (1,), (1,))},
    ],
    ids=str,
)
def test_a_plan_with_an_unusable_gate_or_value_is_refused(fault):
    with pytest.raises(InvalidInputError, match="the plan"):
        read_plan(json.encode(make_plan(**fault)))
