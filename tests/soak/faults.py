"""Each kind of fault. It begins on entering, and is undone on leaving."""

import signal
import time
from collections.abc import Callable
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import NamedTuple

import redis
from confluent_kafka import ElectionType, KafkaException

from tests.soak.nodes import PATIENCE, Program
from tests.support.topics import admin
from tests.support.waiting import wait_for

_MOST_SKEW_SECONDS = 60
_ELECTION_SECONDS = 5


class NotInjectedError(Exception):
    """The server refused, as it was busy with another fault. It does not count as one."""


class Kind(NamedTuple):
    group: str
    """What it may hit: "consumers", "sidecars", "brokers", "backends", "primaries" or "replicas"."""
    inject: Callable
    """Takes the installation, the node, and a `Random` of this fault's own."""


def _down(node):
    return node.down() if isinstance(node, Program) else nullcontext()


@contextmanager
def kill(installation, node, random):
    with _down(node):
        node.process.kill()
        yield
        node.start()


@contextmanager
def leave_and_rejoin(installation, node, random):
    with _down(node):
        status = node.process.stop()  # It is killed after 30 s, which another fault may make it wait.
        assert status in (0, -signal.SIGKILL), f"{node.name} exited with {status} on SIGTERM"
        yield
        node.start()


@contextmanager
def freeze(installation, node, random):
    with _down(node):
        node.process.freeze()
        yield
        node.process.thaw()


@contextmanager
def skew(installation, node, random):
    node.clock.shift(random.uniform(-_MOST_SKEW_SECONDS, _MOST_SKEW_SECONDS))
    yield
    node.clock.shift(0)


def cut_from(group):
    def cut(installation, node, random):
        others = [other.name for other in getattr(installation, group) if other is not node]
        return installation.network.cut(node.name, others, reset=random.random() < 0.5)

    return cut


@contextmanager
def elect_preferred_leaders(installation, node, random):
    client = admin(installation.kafka)
    try:
        outcomes = client.elect_leaders(ElectionType.PREFERRED).result()
    except KafkaException:
        raise NotInjectedError from None
    if all(outcomes.values()):  # Each has an error, such as that its leader is the preferred one already.
        raise NotInjectedError
    yield


@contextmanager
def fail_over(installation, node, random):
    _tell(node, "CLUSTER", "FAILOVER")
    yield


@contextmanager
def fall_behind_and_fail_over(installation, node, random):
    """The replica cannot log in to its primary, so all that is written meanwhile is lost."""
    try:
        _tell(node, "CONFIG", "SET", "masteruser", "nobody", "masterauth", "nothing")
        _tell(node, "CLIENT", "KILL", "TYPE", "master")
        yield
        with suppress(NotInjectedError):  # Another fault may have promoted it already.
            _tell(node, "CLUSTER", "FAILOVER", "FORCE")
        gives_up_at = time.monotonic() + _ELECTION_SECONDS
        while not node.is_primary() and time.monotonic() < gives_up_at:
            time.sleep(0.1)
    finally:
        log_in = partial(node.client.config_set, "masteruser", "", "masterauth", "")
        wait_for(log_in, node.name, timeout=PATIENCE, ignoring=redis.RedisError)


@contextmanager
def fill(installation, node, random):
    """It may use a tenth less memory than it does, at times for so long that waiting conversions expire."""
    try:
        _tell(node, "CONFIG", "SET", "maxmemory", _tell(node, "INFO", "memory")["used_memory"] * 9 // 10)
        time.sleep(random.uniform(0, 10))
        yield
    finally:
        make_room = partial(node.client.config_set, "maxmemory", 0)
        wait_for(make_room, node.name, timeout=PATIENCE, ignoring=redis.RedisError)


def _tell(node, *command):
    try:
        return node.client.execute_command(*command)
    except redis.RedisError:
        raise NotInjectedError from None


FULL_REDIS, BUSY_ID = "fill a Redis primary", "a busy id"
KINDS = {
    "kill a consumer": Kind("consumers", kill),
    "kill a sidecar": Kind("sidecars", kill),
    "kill a broker": Kind("brokers", kill),
    "kill a Redis primary": Kind("primaries", kill),
    "kill a Redis replica": Kind("replicas", kill),
    "freeze a consumer": Kind("consumers", freeze),
    "freeze a sidecar": Kind("sidecars", freeze),
    "freeze a broker": Kind("brokers", freeze),
    "freeze a Redis primary": Kind("primaries", freeze),
    "fail over to a Redis replica": Kind("replicas", fail_over),
    "fail over to a Redis replica that is behind": Kind("replicas", fall_behind_and_fail_over),
    "fail over to Kafka's preferred leaders": Kind("brokers", elect_preferred_leaders),
    "rebalance: a consumer leaves and rejoins": Kind("consumers", leave_and_rejoin),
    "skew a consumer's clock": Kind("consumers", skew),
    "skew a sidecar's clock": Kind("sidecars", skew),
    "cut a consumer from Kafka": Kind("consumers", cut_from("brokers")),
    "cut a consumer from Redis": Kind("consumers", cut_from("redis_nodes")),
    "cut a sidecar from everything": Kind("sidecars", cut_from("nodes")),
    "cut a broker from everything": Kind("brokers", cut_from("nodes")),
    "cut a broker from the other brokers": Kind("brokers", cut_from("brokers")),
    "cut a Redis primary from everything": Kind("primaries", cut_from("nodes")),
    "cut a Redis primary from the other Redis nodes": Kind("primaries", cut_from("redis_nodes")),
    FULL_REDIS: Kind("primaries", fill),
    BUSY_ID: Kind("backends", lambda _, backend, random: backend.busy_id(random)),
    "delay a producer's exposures": Kind("backends", lambda _, backend, random: backend.delay(random)),
}
