"""OpenFeature's own providers for Go, Java and Node, against one sidecar."""

import json
import re
import subprocess
import threading
import tomllib
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlencode

import pytest

from tests.openfeature import programs
from tests.support.commands import Process, Trackstop, http
from tests.support.ports import free_port
from tests.support.redis_servers import RedisServer
from tests.support.tools import REPOSITORY
from tests.support.topics import fresh_topics, read_topic
from tests.support.waiting import wait_for, wait_until_equal
from trackstop.config.experiment_schema import parse_experiment
from trackstop.local.servers import tansu
from trackstop.service.experiments import Experiments

TEXTS = {"control": "Weiter ✓", "direct": "Jetzt zahlen €"}
"""Neither is the default in the shops' code, so a provider that drops a value is seen."""
INSIDE = {"country": "DE", "staff": "false", "basket": 19.9}
OUTSIDE = {"abroad": {"country": "US"}, "staff": {"staff": "true"}, "small basket": {"basket": 9.5}}
TYPED = {"boolean": False, "integer": 0, "float": 2.0, "object": {"sizes": [1, 2], "text": "a"}}


@pytest.fixture(scope="module", params=["go", "java", "node"])
def language(request):
    return request.param


@pytest.fixture(scope="module")
def built(language):
    return getattr(programs, language)()


@pytest.fixture(scope="module")
def server():
    with RedisServer(valkey=True) as server:
        yield server


@pytest.fixture(scope="module")
def kafka():
    with tansu(port=free_port()) as broker:
        yield fresh_topics(broker.address)


@pytest.fixture(scope="module")
def sidecar(server, kafka):
    with Trackstop(redis_url=server.url, kafka=kafka) as commands:
        yield commands.allocator("--publish-exposures", "--accept-events")


@pytest.fixture(scope="module")
def experiments(server):
    with closing(Experiments(server.url)) as experiments:
        yield experiments


def wait_for_reason(sidecar, name, reason):
    """The reason is that for a visitor outside every audience, or None while the sidecar has no such plan."""
    url = f"{sidecar.url}/v1/assign?experiment={name}&user=nobody"
    wait_until_equal(lambda: json.loads(http(url)[1]).get("reason"), reason)


@pytest.fixture
def pay_button(sidecar, experiments):
    file = tomllib.loads((programs.EXAMPLES / "pay-button.toml").read_text())
    experiments.apply(parse_experiment(file | {"values": TEXTS}), by="test")
    wait_for_reason(sidecar, "pay-button", "not_in_audience")
    yield
    experiments.delete("pay-button")
    wait_for_reason(sidecar, "pay-button", None)


@pytest.fixture(scope="module")
def typed_flags(sidecar, experiments):
    """By flag, its value and the reason for it. The getters' defaults differ from every value."""
    audience = {"app.build": {"$gte": 7}, "tags": {"$in": ["beta"]}}
    common = {"arms": ["control", "new"], "metric": {"name": "purchase"}, "audience": audience}
    for name, value in TYPED.items():
        own = {"name": name, "values": {"control": value, "new": value}}
        experiments.apply(parse_experiment(common | own), by="test")
    experiments.pause("boolean", by="test")
    experiments.stop("integer", by="test")
    reasons = {"boolean": "paused", "integer": "stopped", "float": "assigned", "object": "assigned"}
    for name, reason in reasons.items():
        wait_for_reason(sidecar, name, "not_in_audience" if reason == "assigned" else reason)
    return {name: [value, reasons[name]] for name, value in TYPED.items()}


@pytest.mark.usefixtures("pay_button")
def test_the_shop_follows_the_audience_a_pause_and_a_stop(language, built, sidecar, experiments, kafka):
    inside = {f"{language} é&{number}": INSIDE for number in range(30)}
    visitors = inside | {f"{language} {name}": INSIDE | change for name, change in OUTSIDE.items()}
    port = free_port()

    def button(user):
        return http(f"http://127.0.0.1:{port}/button?{urlencode({'user': user} | visitors[user])}")[1]

    def shows(arms):
        """The control for all others. It asks again, as a provider may time out on a busy machine."""
        expected = {user: TEXTS[arms.get(user, "control")] for user in visitors}
        wait_until_equal(lambda: {user: button(user) for user in visitors}, expected, ignoring=OSError)

    def published(topic, field):
        events = (json.loads(message.value()) for message in read_topic(kafka, topic))
        return {(event["user"], event[field]) for event in events if event["user"] in visitors}

    attributes = {f"attribute.{name}": value for name, value in INSIDE.items()}
    ask = f"/v1/assign?experiment=pay-button&expose=false&{urlencode(attributes)}"
    arms = {user: sidecar.json(f"{ask}&{urlencode({'user': user})}")["arm"] for user in inside}
    assert set(arms.values()) == set(TEXTS)
    buyer = next(iter(inside))
    pay = f"http://127.0.0.1:{port}/pay?{urlencode({'user': buyer, 'order': 'order-7'})}"

    with Process([*built.shop, sidecar.url, port]) as shop:
        wait_for(lambda: not shop.running or button(buyer), "the shop", timeout=300, ignoring=OSError)
        assert shop.running, shop.log
        shows(arms)
        wait_until_equal(lambda: published(kafka.exposures_topic, "arm"), set(arms.items()))
        wait_until_equal(lambda: http(pay, method="POST")[0], 202, ignoring=OSError)
        assert published(kafka.conversions_topic, "id") == {(buyer, "order-7")}

        experiments.pause("pay-button", by="test")
        shows({})
        experiments.resume("pay-button", by="test")
        shows(arms)
        experiments.stop("pay-button", serve="direct", by="test")
        shows(dict.fromkeys(inside, "direct"))


@contextmanager
def recording(sidecar):
    """An address that passes requests on to the sidecar, and the paths that it was asked for."""
    paths = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status, text = http(sidecar.url + self.path, method="POST", body=body)
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", len(text.encode()))
            self.send_header("Connection", "close")
            self.end_headers()
            self.wfile.write(text.encode())

        def log_request(self, *_):
            paths.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.05,)).start()
        try:
            yield f"http://127.0.0.1:{relay.server_port}", paths
        finally:
            relay.shutdown()


def test_typed_getters_with_nested_attributes_and_track_sends_nothing(language, built, sidecar, typed_flags):
    with recording(sidecar) as (url, paths):
        done = subprocess.run([*built.getters, url, language], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == typed_flags
    assert paths == [f"/ofrep/v1/evaluate/flags/{name}" for name in typed_flags]


@pytest.mark.parametrize("shop", ["go/main.go", "java/Shop.java", "node/shop.js"])
def test_the_manuals_code_is_the_shops(shop):
    page = (REPOSITORY / "docs" / "openfeature.md").read_text()
    [example] = re.findall(rf"```{shop.partition('.')[2]}\n(.*?)```", page, re.DOTALL)
    program = (programs.EXAMPLES / shop).read_text()
    for part in re.split(r"\n// .*\n", example):
        assert " ".join(part.split()) in " ".join(program.split())
