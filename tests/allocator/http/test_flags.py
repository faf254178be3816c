"""Typed values, overrides and gates give the same answers by every way of asking, a browser's included."""

import asyncio
import fcntl
import hashlib
import json
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager

import pytest
from msgspec import to_builtins
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext
from playwright.sync_api import Error, sync_playwright

from tests.allocator.example_plans import ARMS, PATIENT, users
from tests.support.commands import Process, Trackstop, http
from tests.support.ports import free_port
from tests.support.redis_servers import RedisServer
from tests.support.tools import REPOSITORY, require_tool
from tests.support.topics import fresh_topics, read_topic
from tests.support.waiting import wait_for
from trackstop.config.experiment_schema import parse_experiment
from trackstop.local.servers import tansu
from trackstop.service.experiments import Experiments
from trackstop_allocator import Allocator, AsyncAllocator

VALUES = {
    "boolean": (False, True, False),
    "integer": (0, 10, -3),
    "float": (0, 1.5, 2),
    "string": ("", "Pay now 💳", "false"),
    "object": ({}, {"sizes": [1, None]}, {"text": "é"}),
}
GATED = {"traffic": "50%", "layer": {"name": "page", "range": [0.25, 0.75]}}
JAVASCRIPT = REPOSITORY / "tests" / "allocator" / "javascript"
PAGE_PORT = free_port()


@pytest.fixture(scope="module")
def server():
    with RedisServer(valkey=True) as server, closing(Experiments(server.url)) as experiments:
        common = {"arms": list(ARMS), "metric": {"name": "purchase"}, "overrides": {"qa": "long"}}
        for name, values in (
            VALUES | {"checkout-copy": VALUES["boolean"], "gated": VALUES["object"]}
        ).items():
            own = {"name": name, "values": dict(zip(ARMS, values, strict=True))}
            experiments.apply(parse_experiment(common | own | (GATED if name == "gated" else {})), by="test")
        yield server


@pytest.fixture(scope="module")
def kafka():
    with tansu(port=free_port()) as broker:
        yield fresh_topics(broker.address)


@pytest.fixture(scope="module")
def sidecar(server, kafka):
    with Trackstop(redis_url=server.url, kafka=kafka) as commands:
        origins = ("--allow-origin", f"HTTP://127.0.0.1:{PAGE_PORT}/")
        yield commands.allocator("--deadline", f"{PATIENT}s", "--accept-events", *origins)


def expected_of(sidecar, user):
    """By flag, the arm and its value."""
    arms = {name: sidecar.json(f"/v1/assign?experiment={name}&user={user}")["arm"] for name in VALUES}
    return {name: (arm, VALUES[name][ARMS.index(arm)]) for name, arm in arms.items()}


def test_http_ofrep_and_both_clients_agree(server, sidecar):
    crowd = [*users(60), "qa", "undefined"]

    async def ask_async():
        async with AsyncAllocator(server.url, deadline=PATIENT) as allocator:
            return [await allocator.assign("gated", user) for user in crowd]

    with Allocator(server.url, deadline=PATIENT) as allocator:
        answers = [allocator.assign("gated", user) for user in crowd]
    assert asyncio.run(ask_async()) == answers
    reasons = {}
    for user, answer in zip(crowd, answers, strict=True):
        assert answer.value == VALUES["object"][ARMS.index(answer.arm)]
        assert sidecar.json(f"/v1/assign?experiment=gated&user={user}") == to_builtins(answer)
        body = {"context": {"targetingKey": user}}
        flag = json.loads(http(f"{sidecar.url}/ofrep/v1/evaluate/flags/gated", method="POST", body=body)[1])
        assert (flag["variant"], flag["value"]) == (answer.arm, answer.value)
        reasons[flag["metadata"]["reason"]] = flag["reason"]
    outside = dict.fromkeys(("not_in_traffic", "other_layer", "placeholder_id"), "STATIC")
    assert reasons == {"assigned": "SPLIT", "forced": "TARGETING_MATCH"} | outside


def test_a_caller_who_changes_a_value_changes_no_later_answer(open_allocator):
    allocator = open_allocator()
    allocator.assign("object", "qa").value.clear()
    assert allocator.assign("object", "qa").value == {"text": "é"}


def test_the_fallback_has_the_callers_value(open_allocator):
    allocator = open_allocator()
    assert allocator.assign("missing", "u", fallback="control", fallback_value=False).value is False
    assert allocator.assign("integer", "qa", fallback="control", fallback_value=0).value == -3


def test_pythons_typed_getters(sidecar):
    provider = OFREPProvider(sidecar.url, timeout=60)
    provider.session.trust_env = False
    api.set_provider_and_wait(provider)
    defaults = {"boolean": True, "integer": -1, "float": -1.0, "string": "default", "object": {"default": 1}}
    with provider.session, ExitStack() as stack:
        stack.callback(api.clear_providers)
        for user in ("u", "qa", "undefined"):
            for name, expected in expected_of(sidecar, user).items():
                getter = getattr(api.get_client(), f"get_{name}_details")
                details = getter(name, defaults[name], EvaluationContext(user))
                assert (details.error_code, (details.variant, details.value)) == (None, expected)


@pytest.fixture(scope="module")
def javascript():
    """A folder with OpenFeature's packages, as the lock file has them, and the programs that use them."""
    npm = require_tool("npm")
    version = hashlib.sha256((JAVASCRIPT / "package-lock.json").read_bytes()).hexdigest()[:8]
    folder = REPOSITORY / ".cache" / f"openfeature-{version}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        shutil.copytree(JAVASCRIPT, folder, dirs_exist_ok=True)
        if not (folder / "installed").exists():
            command = [npm, "ci", "--ignore-scripts", "--no-audit", "--no-fund"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode:
                pytest.skip(f"npm could not install OpenFeature's packages: {done.stderr[-500:]}")
            (folder / "installed").touch()
        yield folder


def test_nodes_typed_getters(sidecar, javascript):
    command = [require_tool("node"), "server.js", sidecar.url]
    found = json.loads(subprocess.run(command, cwd=javascript, capture_output=True, check=True).stdout)
    assert len(found) == 3
    for user, flags in found.items():
        assert {name: (f.get("variant"), f["value"]) for name, f in flags.items()} == expected_of(
            sidecar, user
        )


@contextmanager
def page_at(browser, port, folder):
    command = [sys.executable, "-m", "http.server", "--bind", "127.0.0.1", "--directory", folder, port]
    with Process(command), browser.new_page() as page:
        url = f"http://127.0.0.1:{port}/page.html"
        wait_for(lambda: http(url), ignoring=OSError)
        page.goto(url, timeout=120_000)
        yield page


READ_FLAGS = """async () => {
    const client = (await import("@openfeature/web-sdk")).OpenFeature.getClient();
    return [client.getBooleanDetails("boolean", true), client.getNumberDetails("integer", -1),
            client.getNumberDetails("float", -1), client.getStringDetails("string", "default"),
            client.getObjectDetails("object", {})];
}"""
ASK_TWICE = """async (url) => {
    const request = { method: "POST", body: JSON.stringify({ context: { targetingKey: "u" } }) };
    const etag = (await fetch(url, request)).headers.get("etag");
    return (await fetch(url, { ...request, headers: { "If-None-Match": etag } })).status;
}"""
POST_UNSEEN = "([url, body]) => fetch(url, { method: 'POST', mode: 'no-cors', body }).then(() => null)"


def test_the_manuals_browser_example_works_from_an_allowed_origin_alone(sidecar, kafka, javascript):
    [example] = re.findall(r"```js\n(.*?)```", (REPOSITORY / "docs" / "allocator.md").read_text(), re.DOTALL)
    (javascript / "example.js").write_text(example.replace("https://flags.shop.example", sidecar.url))
    run_example = "import('./example.js').then(() => null)"
    purchase = json.dumps({"type": "conversion", "metric": "purchase", "user": "from elsewhere"})
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=require_tool("chromium"), args=[only_loopback])
        with page_at(browser, PAGE_PORT, javascript) as page:
            page.evaluate(run_example)
            flags = {flag["flagKey"]: (flag["variant"], flag["value"]) for flag in page.evaluate(READ_FLAGS)}
            assert flags == expected_of(sidecar, "42")
            assert page.evaluate(ASK_TWICE, f"{sidecar.url}/ofrep/v1/evaluate/flags") == 304
            with pytest.raises(Error, match="Failed to fetch"):
                page.evaluate("url => fetch(url)", f"{sidecar.url}/metrics")
        with page_at(browser, free_port(), javascript) as page:
            with pytest.raises(Error):
                page.evaluate(run_example)
            page.evaluate(POST_UNSEEN, [f"{sidecar.url}/v1/events", purchase])
    [exposure] = [json.loads(message.value()) for message in read_topic(kafka, kafka.exposures_topic)]
    answer = sidecar.json("/v1/assign?experiment=checkout-copy&user=42")
    assert (exposure["user"], exposure["arm"], exposure["epoch"]) == ("42", answer["arm"], answer["epoch"])
    assert read_topic(kafka, kafka.conversions_topic) == []
    assert 'errors_total{status="403"} 1.0' in sidecar.get("/metrics")
