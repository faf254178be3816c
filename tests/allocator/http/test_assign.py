"""GET /v1/assign, on one sidecar that the tests share."""

import http.client
import json
import socket
from urllib.parse import quote, unquote, urlencode

import pytest

from tests.allocator.example_plans import NAME, PATIENT, all_to, make_plan, publish, stored
from tests.support.commands import Trackstop
from tests.support.redis_servers import RedisServer

AWKWARD = [
    "a\r\nSet-Cookie: x=1",
    "{0}:a:b}",
    "キャンペーン🎉",
    "10% off & more+",
    " edge ",
    "\0\x1b[2J\x7f",
    '"\\',
]


@pytest.fixture(scope="module")
def server():
    with RedisServer(valkey=True) as server:
        publish(server.client, all_to("long", segments=("mobile", "Smart TV"), epoch=3))
        publish(server.client, make_plan((1,), experiment="plain", uid=8, arms=("No E-Mail",)))
        for uid, text in enumerate(AWKWARD, 100):
            publish(server.client, make_plan((1,), experiment=text, uid=uid, arms=(text,), segments=(text,)))
        yield server


@pytest.fixture(scope="module")
def sidecar(server):
    with Trackstop(redis_url=server.url) as commands:
        yield commands.allocator("--deadline", f"{PATIENT}s")


def ask(sidecar, query, method="GET", path="/v1/assign"):
    connection = http.client.HTTPConnection("127.0.0.1", sidecar.port, timeout=60)
    try:
        connection.request(method, f"{path}?{query if isinstance(query, str) else urlencode(query)}")
        response = connection.getresponse()
        return response.status, response.headers, json.loads(response.read() or "null")
    finally:
        connection.close()


def ask_raw(sidecar, target):
    with socket.create_connection(("127.0.0.1", sidecar.port), timeout=60) as connection:
        connection.sendall(b"GET " + target + b" HTTP/1.0\r\n\r\n")
        return int(connection.recv(4_096).split()[1])


def test_the_answer_has_the_documented_fields_and_is_never_cached(sidecar):
    status, headers, body = ask(sidecar, "experiment=checkout&user=u&segment=Smart+TV&utm_source=x")
    assert (status, headers["X-Trackstop-Arm"], headers["Cache-Control"]) == (200, "long", "no-store")
    assert body == {
        "experiment": NAME,
        "arm": "long",
        "segment": "Smart TV",
        "epoch": 3,
        "in_experiment": True,
        "reason": "assigned",
    }


def test_an_answer_outside_the_experiment_has_every_field_too(sidecar):
    body = ask(sidecar, "experiment=checkout&user=nobody&segment=")[2]
    assert list(body.values()) == [NAME, "control", None, 3, False, "unknown_segment"]


def test_head_gives_the_answer_in_headers(sidecar):
    _, headers, body = ask(sidecar, "experiment=checkout&user=h&segment=mobile", "HEAD")
    fields = ("Arm", "Segment", "Epoch", "In-Experiment", "Reason")
    assert [headers[f"X-Trackstop-{name}"] for name in fields] == ["long", "mobile", "3", "true", "assigned"]
    assert body is None


def test_a_plain_name_stands_in_the_header_as_it_is(sidecar):
    assert ask(sidecar, "experiment=plain&user=u")[1]["X-Trackstop-Arm"] == "No E-Mail"


@pytest.mark.parametrize(("uid", "text"), list(enumerate(AWKWARD, 100)), ids=ascii)
def test_names_and_ids_stay_text(sidecar, server, uid, text):
    query = {"experiment": text, "user": text, "segment": text}
    body = ask(sidecar, query)[2]
    assert (body["experiment"], body["arm"], body["segment"]) == (text, text, text)
    headers = ask(sidecar, query, "HEAD")[1]
    assert unquote(headers["X-Trackstop-Arm"]) == unquote(headers["X-Trackstop-Segment"]) == text
    assert "Set-Cookie" not in headers
    assert stored(server.client, text, make_plan(uid=uid)) == (0, 0, 0)
    assert all(json.loads(line) for line in sidecar.log.splitlines())


def test_the_longest_id_fits(sidecar):
    assert ask(sidecar, f"experiment=plain&user={quote('🎉' * 1_024)}")[0] == 200


def test_an_id_sent_as_bare_utf8_is_the_same_user(sidecar, server):
    assert ask_raw(sidecar, "/v1/assign?experiment=plain&user=Zoë".encode()) == 200
    assert stored(server.client, "Zoë", make_plan(uid=8))


@pytest.mark.parametrize(
    ("query", "status", "message"),
    [
        ("experiment=other&user=u", 404, "no experiment named 'other'"),
        ("", 400, "experiment parameter is missing"),
        ("experiment=plain", 400, "user parameter is missing"),
        ("experiment=plain&user=", 400, "user is empty"),
        ("experiment=plain&user=%FF", 400, "not UTF-8"),
        ("experiment=plain&user=u&experiment=checkout", 400, "given twice"),
        ("experiment=plain&user=u&expose=maybe", 400, "true or false"),
        pytest.param("experiment=plain&user=" + "u" * 1_025, 400, "1024", id="long user"),
    ],
)
def test_a_bad_request_is_told_why(sidecar, query, status, message):
    found, _, body = ask(sidecar, query)
    assert found == status
    assert message in body["error"]


def test_other_routes_and_methods_are_refused(sidecar):
    assert ask(sidecar, "", path="/ofrep/v1/evaluate/flagship")[0] == 404
    status, headers, _ = ask(sidecar, "experiment=plain&user=u", "DELETE")
    assert (status, headers["Allow"]) == (405, "GET, HEAD")


@pytest.mark.parametrize("user", [b"u" * 66_000, b"\xff"], ids=["huge", "not UTF-8"])
def test_a_request_that_is_not_read_harms_no_other(sidecar, user):
    assert ask_raw(sidecar, b"/v1/assign?experiment=plain&user=" + user) in (400, 414, 431)
    assert ask(sidecar, "experiment=plain&user=u")[0] == 200
