"""Writes plans and reads assignments as a consumer does."""

import secrets

from msgspec import json
from msgspec.structs import replace

from tests.support.waiting import wait_for
from trackstop_allocator.common import keys
from trackstop_allocator.common.keys import Keys
from trackstop_allocator.plans.gates import Visit
from trackstop_allocator.plans.plan import Plan

NAME = "checkout"
ARMS = ("control", "short", "long")
PATIENT = 20
"""A deadline that a busy machine does not miss."""


def make_plan(split=(0.5, 0.25, 0.25), **fields):
    """`split` holds in every segment; None closes enrolment."""
    columns = len(fields.get("segments", ())) or 1
    probabilities = split and tuple((share,) * columns for share in split)
    usual = {"experiment": NAME, "uid": 7, "shards": 16, "epoch": 0, "state": "running", "arms": ARMS}
    return Plan(**usual | {"probabilities": probabilities} | fields)


def all_to(arm, **fields):
    return make_plan(tuple(float(each == arm) for each in ARMS), **fields)


def gated(plan, **fields):
    """The plan under a ramp or a layer."""
    return replace(plan, probabilities=None, gated_probabilities=plan.probabilities, **fields)


def visit(user, segment=None):
    return Visit(user, keys.hash_user(user), segment)


def publish(client, *plans):
    for plan in plans:
        client.hset(Keys().plans, plan.experiment, json.encode(plan))
    client.set(Keys().plans_stamp, secrets.token_hex(8))


def publish_text(client, name, document):
    client.hset(Keys().plans, name, document)
    publish(client)


def withdraw(client, name):
    client.hdel(Keys().plans, name)
    publish(client)


def follow(client, plan, *allocators):
    """Publishes the plan, and waits until each allocator has read it."""
    publish(client, plan)
    catch_up(client, *allocators)


def catch_up(client, *allocators):
    """Waits until each allocator has read all that Redis now holds, by way of an experiment made for that."""
    marker = secrets.token_hex(4)
    publish(client, make_plan(experiment=marker, state="stopped"))
    wait_for(
        lambda: all(a.assign(marker, "u", fallback="").reason == "stopped" for a in allocators), "a poll"
    )


def stored(client, user, plan=None):
    """The indices of the arm and the segment, and the epoch."""
    plan = plan or make_plan()
    user_hash = keys.hash_user(user)
    packed = client.hget(Keys().assignment(plan.uid, user_hash, plan.shards), keys.user_field(user_hash))
    return packed and keys.ASSIGNMENT.unpack(packed)


def users(count, prefix="user"):
    return [f"{prefix}-{number}" for number in range(count)]
