"""deploy/nginx/trackstop.conf in real nginx, with only its ports and timeouts changed."""

import http.client
import json
import re
import socket
from http.cookies import SimpleCookie
from urllib.parse import unquote

import psutil
import pytest

from tests.allocator.example_plans import ARMS, all_to, gated, make_plan, publish, users
from tests.support.commands import Process
from tests.support.ports import free_port
from tests.support.tools import REPOSITORY, require_tool
from tests.support.waiting import wait_for, wait_until_equal
from trackstop_allocator.plans.plan import Requirement

EXPERIMENT = {"experiment": "checkout-copy", "segments": ("mobile", "desktop")}
ECHO = "|".join(f"$http_x_trackstop_{name}" for name in ("user", "segment", "epoch", "in_experiment"))
ECHO_OF_FLAG = "$http_x_trackstop_reason|$http_x_trackstop_value"


class Site(Process):
    """nginx, which also plays the three upstreams. Each says which it is and what it was told."""

    def __init__(self, directory, sidecar_port, timeout):
        self.port = free_port()
        upstreams = [free_port() for _ in ARMS]
        ports = {8080: self.port, 8471: sidecar_port} | dict(enumerate(upstreams, 9000))
        shipped = (REPOSITORY / "deploy" / "nginx" / "trackstop.conf").read_text()
        site = re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(ports[int(port[0])]), shipped)
        for arm, port in zip(ARMS, upstreams, strict=True):
            site += f'server {{ listen 127.0.0.1:{port}; location / {{ return 200 "{arm}|{ECHO}"; }}\n'
            site += f'location /flag {{ return 200 "{arm}|{ECHO_OF_FLAG}"; }} }}\n'
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"):
            site += f"{kind}_temp_path {directory};\n"
        config = directory / "nginx.conf"
        head = f"daemon off; master_process off; pid {directory}/pid; error_log stderr; events {{}}"
        config.write_text(f"{head}\nhttp {{ access_log off;\n{site.replace('250ms', timeout)} }}")
        super().__init__([require_tool("nginx"), "-e", "stderr", "-p", directory, "-c", config])
        wait_for(lambda: socket.create_connection(("127.0.0.1", self.port)).close() is None, ignoring=OSError)

    def visit(self, cookie="", *, body=None, path="/cart?user=other", **headers):
        """The upstream, user, segment, epoch and in_experiment; and the cookies that were set."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        headers = {name.replace("_", "-"): value for name, value in headers.items()} | {"Cookie": cookie}
        connection.request("POST" if body else "GET", path, body, headers)
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        assert response.status == 200, self.log
        cookies = SimpleCookie()
        for line in response.headers.get_all("Set-Cookie"):
            cookies.load(line)
        return text.split("|"), "; ".join(f"{name}={each.value}" for name, each in cookies.items())


@pytest.fixture
def open_site(commands, tmp_path):
    return lambda port, timeout="20s": commands.enter_context(Site(tmp_path, port, timeout))


def test_each_visitor_reaches_the_upstream_of_their_arm(server, commands, open_site):
    publish(server.client, make_plan(epoch=3, **EXPERIMENT))
    sidecar = commands.allocator()
    site = open_site(sidecar.port)
    seen = {user: site.visit(f"visitor={user}", User_Agent="Mobile Safari")[0] for user in users(40)}
    assert (
        sum(
            c.raddr.port == sidecar.port
            for c in psutil.Process(site.process.pid).net_connections()
            if c.raddr
        )
        == 1
    )
    for user, page in seen.items():
        arm = sidecar.json(f"/v1/assign?experiment=checkout-copy&user={user}")["arm"]
        assert page == [arm, user, "mobile", "3", "true"]
    assert {page[0] for page in seen.values()} == set(ARMS)
    assert site.visit("visitor=user-0", body=b"x" * 50_000)[0] == seen["user-0"]
    page, cookie = site.visit("visitor=a&experiment=other")
    assert re.fullmatch("[0-9a-f]{32}", page[1])
    assert page[2:] == ["desktop", "3", "true"]
    assert cookie == f"visitor={page[1]}"


@pytest.mark.parametrize("flags", [[], ["--stateless"]], ids=["stored", "stateless"])
def test_a_new_visitor_keeps_their_arm_by_cookie_through_a_pause(server, commands, open_site, flags):
    publish(server.client, all_to("short", **EXPERIMENT))
    site = open_site(commands.allocator(*flags).port)
    first, cookies = site.visit()
    publish(server.client, make_plan(None, epoch=1, state="paused", **EXPERIMENT))
    paused = ["control", first[1], "", "1", "false"], f"visitor={first[1]}"
    wait_until_equal(lambda: site.visit(cookies), paused)
    publish(server.client, all_to("long", epoch=2, **EXPERIMENT))
    wait_until_equal(lambda: site.visit()[0][0], "long")
    assert first[0] == "short"
    assert site.visit(cookies)[0] == first


def test_the_upstream_learns_the_reason_and_the_value(server, commands, open_site):
    values = ({"text": "Pay 100%\r\n"}, {"text": "é" * 300}, {"text": "é" * 2_000})
    flags = {"values": tuple(map(json.dumps, values)), "overrides": {"qa-1": "short", "qa-2": "long"}}
    publish(server.client, gated(make_plan(**flags, **EXPERIMENT), traffic=0.0))
    site = open_site(commands.allocator().port)

    def visit(user):
        arm, reason, value = site.visit(f"visitor={user}", path="/flag", X_Trackstop_Value="forged")[0]
        return arm, reason, json.loads(unquote(value) or "null")

    assert visit("u") == ("control", "not_in_traffic", values[0])
    assert visit("undefined") == ("control", "placeholder_id", values[0])
    assert visit("qa-1") == ("short", "forced", values[1])
    assert visit("qa-2") == ("long", "forced", None)  # Too long for a header.


def test_a_crawler_is_outside_an_audience_of_people(server, commands, open_site):
    people = Requirement(
        features=("audience",), audience='{"bot":false}', split=all_to("long", **EXPERIMENT).split
    )
    publish(server.client, make_plan(None, requires=people, **EXPERIMENT))
    site = open_site(commands.allocator().port)
    assert site.visit(path="/flag", User_Agent="Mobile Safari")[0][:2] == ["long", "assigned"]
    assert site.visit(path="/flag", User_Agent="Googlebot/2.1")[0][:2] == ["control", "not_in_audience"]


def test_the_control_serves_when_the_sidecar_has_no_plan_hangs_or_is_gone(server, commands, open_site):
    sidecar = commands.allocator()
    site = open_site(sidecar.port, "250ms")

    def visit():
        return site.visit("visitor=u", body=b"order", X_Trackstop_In_Experiment="true")[0]

    outside = ["control", "u", "", "", ""]
    assert visit() == outside
    publish(server.client, all_to("long", **EXPERIMENT))
    wait_until_equal(visit, ["long", "u", "desktop", "0", "true"])
    sidecar.freeze()
    assert visit() == outside
    sidecar.kill()
    assert visit() == outside
