"""What each release stored: how it was made, and how a test puts it back.

`format-N.json.gz` holds:

| key | what |
| --- | --- |
| `redis` | the store, of two shards, as plain commands |
| `journal` | the journal's records, as keys and values |
| `plans`, `saved_plans` | each experiment's plan, and the sidecar's file of them |
| `assigned`, `tokens` | stored and stateless answers in `revenue`, from before its split changed |
| `events`, `cells` | by experiment, all that was sent, and the counts that it must give |
"""

import gzip
import json
import tempfile
from functools import cached_property
from pathlib import Path

import redis
from confluent_kafka import Producer

from tests.released import pins
from tests.released.visits import (
    GUARDED,
    GUARDED_RATES,
    HALF_JUDGED_RATES,
    PATIENT,
    Visits,
    apply,
    assign,
    expect_cells,
    report_of,
)
from tests.support.redis_dump import dump_commands
from tests.support.released import V0_1, V0_2, ReleasedTrackstop
from tests.support.topics import fresh_topics, produce, read_topic
from tests.support.traffic import now
from tests.support.waiting import wait_for, wait_until_equal
from trackstop.local import servers

PLANS_KEY = b"trackstop:{control}:plans"
STAMP_KEY = b"trackstop:{control}:stamp"
TOKEN_SECRET = "the secret of the format 1 fixture"


def _experiment(name, metric=None, **keys):
    metric = {"name": f"{name}-goal", "window": "1s", **(metric or {})}
    return {"name": name, "arms": ["a", "b", "c"], "metric": metric, "lateness": "6s", **keys}


def _by_name(*experiments):
    return {each["name"]: each for each in experiments}


_OF_0_1 = _by_name(
    # Its users stay young for years, so their conversions' ids and their links are still in force.
    _experiment(
        "revenue",
        {"family": "gaussian", "cap": 500, "window": "1h"},
        segments={"mobile": {"share": 0.5}, "desktop": {"share": 0.5}},
        split=[1, 1, 1],
        lateness="500w",
    ),
    # Half its users were mature when the store was copied. The others mature once it is opened.
    _experiment("maturing", {"family": "poisson"}),
    _experiment("external", external=True, split=[1, 1, 1]),
    _experiment("paused"),
    _experiment("held", margin="2%"),
    _experiment("shipped", method="glr", on_decision="ship_best"),
    _experiment("stopped"),
)
_OF_0_2 = _OF_0_1 | _by_name(
    _experiment("guarded", **GUARDED),
    _experiment("half-judged", **GUARDED),
    _experiment(
        "measured",
        {"family": "gaussian", "cap": 500, "covariate": "prior"},
        metrics={
            "orders": {"name": "measured-goal", "family": "poisson"},
            "basket": {"name": "measured-goal", "family": "gaussian", "per": "orders"},
        },
    ),
    _experiment(
        "routed",
        traffic="60%",
        layer={"name": "checkout", "range": [0.0, 0.8]},
        overrides={"new-0": "c"},
        values={"a": 1, "b": 2, "c": 3},
    ),
)


class Stored:
    def __init__(self, release, experiments):
        self.release, self.experiments = release, experiments
        self.path = pins.FOLDER / pins.name_in(release, f"format-{release.format}.json.gz")

    @cached_property
    def content(self):
        return json.loads(gzip.decompress(self.path.read_bytes()))

    def cells(self, name):
        return {(arm, segment): (users, total) for arm, segment, users, total in self.content["cells"][name]}

    def load_store(self, redis_url):
        with redis.Redis.from_url(redis_url) as client:
            for command, *arguments in self.content["redis"]:
                client.execute_command(command, *(part.encode("latin-1") for part in arguments))

    def load_plans(self, redis_url):
        """The plans alone, as a released consumer keeps them for a later sidecar."""
        with redis.Redis.from_url(redis_url) as client:
            client.hset(PLANS_KEY, mapping=self.content["plans"])
            client.set(STAMP_KEY, "fixture")

    def load_journal(self, kafka):
        producer = Producer({"bootstrap.servers": kafka.brokers})
        for key, value in self.content["journal"]:
            producer.produce(kafka.journal_topic, value, key)
        assert producer.flush(60) == 0

    def make(self):
        """Runs the release's own processes, and writes the file. It never overwrites one."""
        with servers.valkey() as server, servers.tansu() as broker, tempfile.TemporaryDirectory() as folder:
            kafka = fresh_topics(broker.address)
            with ReleasedTrackstop(release=self.release, redis_url=server.url, kafka=kafka) as trackstop:
                content = _Recording(self, trackstop, kafka, Path(folder) / "plans.json").run()
            with redis.Redis.from_url(server.url) as client:
                # Keys that expire are gone by the time that anyone upgrades.
                content["redis"] = dump_commands(client, leave_out=lambda key: client.ttl(key) != -1)
                content["plans"] = {
                    name.decode(): plan.decode() for name, plan in client.hgetall(PLANS_KEY).items()
                }
            records = read_topic(kafka, kafka.journal_topic)
            content["journal"] = [[record.key().decode(), record.value().decode()] for record in records]
        with self.path.open("xb") as file:
            file.write(gzip.compress(json.dumps(content).encode(), mtime=0))


STORED = {V0_1: Stored(V0_1, _OF_0_1), V0_2: Stored(V0_2, _OF_0_2)}


class _Recording:
    def __init__(self, stored, trackstop, kafka, saved_plans):
        self._release, self._experiments = stored.release, stored.experiments
        self._trackstop, self._kafka, self._saved_plans = trackstop, kafka, saved_plans
        self._consumer = trackstop.consumer("--shards", 2)
        self._visits = {name: Visits(experiment) for name, experiment in self._experiments.items()}
        self._events = {name: [] for name in self._experiments}

    def run(self):
        for experiment in self._experiments.values():
            apply(self._trackstop, experiment)
        answers = self._enrol_in_revenue()
        self._bring_the_others_to_their_states()
        if self._release != V0_1:
            self._use_what_came_with_0_2()
        self._send_orders("maturing", "young")
        for name, visits in self._visits.items():
            expect_cells(self._consumer, name, visits.cells)
        assert self._consumer.stop() == 0
        assert self._trackstop.json("status", "maturing")["mature_users"] == 60
        self._trackstop.allocator("--saved-plans", self._saved_plans)
        wait_for(self._saved_plans.exists, "the saved plans")
        counts = {
            name: [[*cell, *sums] for cell, sums in visits.cells.items()]
            for name, visits in self._visits.items()
        }
        return answers | {
            "saved_plans": self._saved_plans.read_text(),
            "events": self._events,
            "cells": counts,
        }

    def _send(self, name, events):
        produce(self._kafka, events)
        self._events[name] += events

    def _enrol_in_revenue(self):
        visits, users = self._visits["revenue"], [f"old-a-{number}" for number in range(60)]
        sidecar = self._trackstop.allocator(*PATIENT)
        stateless = self._trackstop.allocator("--stateless", "--token-secret", TOKEN_SECRET)
        assigned = {user: assign(sidecar, "revenue", user, segment="mobile") for user in users}
        tokens = {user: assign(stateless, "revenue", user, segment="mobile") for user in users}
        for number, (user, answer) in enumerate(assigned.items()):
            values = [number + 0.25, 2.5][: number % 3]
            self._send("revenue", visits.add(user, answer["arm"], values, segment="mobile"))
        self._send("revenue", visits.add("busy", "b", [0.5] * 300, segment="desktop"))
        self._send("revenue", visits.add("member", "c", [7.25], segment="desktop", device="laptop"))
        [seen] = visits.add("torn", "a", segment="desktop")
        self._send("revenue", [seen, seen | {"arm": "c", "ts": seen["ts"] + 1}])
        early = {"type": "conversion", "metric": "revenue-goal", "user": "awaited", "value": 100, "ts": now()}
        self._send("revenue", [early])
        apply(self._trackstop, self._experiments["revenue"] | {"split": [1, 1, 8]})
        return {"assigned": assigned, "tokens": tokens}

    def _send_orders(self, name, prefix):
        visits = self._visits[name]
        orders = [visits.add(f"{prefix}-a-{n}", "abc"[n % 3], [1] * (n % 4)) for n in range(60)]
        self._send(name, [event for events in orders for event in events])

    def _bring_the_others_to_their_states(self):
        """They share users, so that one user's record holds several experiments."""
        self._send_orders("maturing", "old")
        for name in ("external", "paused", "stopped"):
            self._send(name, self._visits[name].at_rates("old", 40, a=0.3, b=0.4, c=0.25))
        for name in ("held", "shipped"):
            self._send(name, self._visits[name].at_rates("old", 200, a=0.4, b=0.8, c=0.1))
        for name in _OF_0_1.keys() - {"revenue"}:
            expect_cells(self._consumer, name, self._visits[name].cells, mature=True)
        for name in ("held", "shipped"):
            wait_until_equal(lambda name=name: report_of(self._consumer, name)["state"], "decided")
        self._trackstop.run("disable", "paused", "c", "--by", "bob", "--reason", "it is broken")
        self._trackstop.run("pause", "paused", "--by", "bob", "--reason", "a sale")
        self._trackstop.run("stop", "stopped", "--serve", "b", "--by", "bob", "--reason", "enough")

    def _use_what_came_with_0_2(self):
        self._send("guarded", self._visits["guarded"].with_errors("safe", 200, **GUARDED_RATES))
        self._send("half-judged", self._visits["half-judged"].with_errors("half", 200, **HALF_JUDGED_RATES))
        events = []
        for number in range(90):
            values = [number / 4, 2.5][: number % 4]
            seen, *orders = self._visits["measured"].add(f"old-a-{number}", "abc"[number % 3], values)
            events += [seen | {"covariates": {"prior": sum(values) + number % 7}}, *orders]
        self._send("measured", events)
        [seen] = self._visits["revenue"].add("known", "b", segment="mobile", device="phone")
        link = {"type": "identify", "user": "known", "anonymous_id": "phone", "ts": seen["ts"]}
        self._send("revenue", [seen, link])
        for name in ("guarded", "half-judged", "measured"):
            expect_cells(self._consumer, name, self._visits[name].cells, mature=True)
        for name in ("guarded", "half-judged"):
            wait_until_equal(lambda name=name: report_of(self._consumer, name)["winners"], ["b"])
            wait_for(
                lambda name=name: "verdict" in self._consumer.get(f"/v1/audit/{name}"), "a stored verdict"
            )
        wait_until_equal(lambda: report_of(self._consumer, "guarded")["state"], "decided")
        assert report_of(self._consumer, "half-judged")["state"] == "running"
