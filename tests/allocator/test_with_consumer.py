"""The allocator on the plans that the service really writes, and the manual's examples."""

import re
from collections import Counter
from contextlib import closing

import pytest
from openfeature import api

from tests.allocator.example_plans import ARMS, PATIENT, users
from tests.support.commands import Trackstop
from tests.support.tools import REPOSITORY
from tests.support.topics import produce
from tests.support.waiting import wait_until_equal
from trackstop.config.experiment_schema import parse_experiment
from trackstop.service.experiments import Experiments
from trackstop_allocator import Allocator

MODES = ("proportional", "agnostic", "active", "oblivious")
SEGMENTS = {"mobile": {"share": 0.6}, "desktop": {"share": 0.4}}


def experiment(name, **fields):
    document = {"name": name, "arms": list(ARMS), "metric": {"name": "purchase"}, "segments": SEGMENTS}
    return parse_experiment(document | fields)


@pytest.fixture
def experiments(redis_url):
    with closing(Experiments(redis_url)) as experiments:
        yield experiments


def test_an_app_that_sends_only_conversions_is_counted_exactly_in_every_mode(
    trackstop, experiments, redis_url, kafka
):
    for mode in MODES:
        experiments.apply(experiment(mode, mode=mode), by="test")
    trackstop.consumer(wait=False)
    with Allocator(redis_url, deadline=PATIENT, publish_to=kafka) as allocator:
        answers = [(user, allocator.assign(mode, user, "mobile")) for mode in MODES for user in users(200)]
    buyers = users(50)
    produce(kafka, [{"type": "conversion", "metric": "purchase", "user": user} for user in buyers])
    cells = [(user, (answer.experiment, answer.arm, answer.segment or "all")) for user, answer in answers]
    everyone, bought = Counter(c for _, c in cells), Counter(c for user, c in cells if user in buyers)

    def counted():
        found = ((mode, cell) for mode in MODES for cell in experiments.report(mode).cells if cell.users)
        return {(mode, cell.arm, cell.segment): (cell.users, cell.total) for mode, cell in found}

    wait_until_equal(counted, {cell: (everyone[cell], bought[cell]) for cell in everyone}, timeout=120)
    segments = [{segment for name, _, segment in everyone if name == mode} for mode in MODES]
    assert segments == [{"mobile"}, {"mobile"}, {"mobile", "desktop"}, {"all"}]


def test_an_operators_every_order_reaches_a_known_user(experiments, redis_url):
    name, order = "checkout", {"by": "test", "reason": ""}
    experiments.apply(experiment(name), by="test")
    with Allocator(redis_url, deadline=PATIENT) as allocator:
        user = next(user for user in users(200) if allocator.assign(name, user, "mobile").arm == "short")

        def expect(*answer):
            def ask():
                found = allocator.assign(name, user, fallback="gone")
                return found.arm, found.in_experiment, found.reason

            wait_until_equal(ask, answer)

        experiments.pause(name, **order)
        expect("control", False, "paused")
        experiments.resume(name, **order)
        expect("short", True, "assigned")
        experiments.disable(name, "short", **order)
        expect("control", False, "disabled")
        experiments.stop(name, serve="long", **order)
        expect("long", False, "stopped")
        experiments.delete(name)
        expect("gone", False, "no_plan")


def test_the_manuals_python_examples_run(experiments, redis_url, kafka, capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    experiments.apply(experiment("checkout-copy"), by="test")
    with Trackstop(redis_url=redis_url) as commands:
        sidecar = commands.allocator("--deadline", f"{PATIENT}s")
        arm = sidecar.json("/v1/assign?experiment=checkout-copy&user=42&segment=mobile")["arm"]
        manual = (REPOSITORY / "docs" / "allocator.md").read_text()
        manual = manual.replace("redis://127.0.0.1:6379/0", redis_url).replace(
            "http://127.0.0.1:8471", sidecar.url
        )
        manual = manual.replace("127.0.0.1:9092", kafka.brokers)
        names = {}
        for example in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
            exec(example, names)
        names["allocator"].close()
        api.clear_providers()
        assert re.findall(r"^\w+ \w+$", capsys.readouterr().out, re.MULTILINE) == [f"{arm} True"] * 2


def test_a_gradual_ship_and_a_restart_reach_the_allocator(experiments, redis_url):
    name, order, inside = "checkout", {"by": "test", "reason": ""}, {"country": "DE"}
    experiments.apply(experiment(name, audience=inside), by="test")
    with Allocator(redis_url, deadline=PATIENT) as allocator:

        def given(arm, attributes=inside):
            return {
                u for u in users(200) if allocator.assign(name, u, "mobile", attributes=attributes).arm == arm
            }

        def follow(history):
            wait_until_equal(lambda: allocator.assign(name, "probe").epoch, history.epochs[-1].number)

        drawn = given("short")
        parts = []
        for traffic in ("25%", "75%", "25%"):
            follow(experiments.stop(name, serve="short", traffic=traffic, **order))
            parts.append(given("short"))
            assert not given("short", {"country": "US"})
        assert set() < parts[0] == parts[2] < parts[1] < set(users(200))
        follow(experiments.restart(name, **order))
        assert given("long") and given("short") != drawn
