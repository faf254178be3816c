"""OFREP, against its own OpenAPI description and with OpenFeature's own clients."""

import http.client
import json
from urllib.parse import quote

import jsonschema
import pytest
import yaml
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext
from openfeature.exception import ErrorCode
from openfeature.flag_evaluation import Reason

from tests.allocator.example_plans import NAME, PATIENT, all_to, make_plan, publish, publish_text, stored
from tests.support.commands import Trackstop
from tests.support.ports import closed_port
from tests.support.redis_servers import RedisServer
from tests.support.tools import SHARED
from tests.support.waiting import wait_for

FLAGS = "/ofrep/v1/evaluate/flags"
ODD_NAME = "夏 sale/50%?"


@pytest.fixture(scope="module")
def server():
    with RedisServer(valkey=True) as server:
        publish(
            server.client,
            all_to("long", segments=("mobile", "7"), epoch=3),
            make_plan(None, experiment="paused", uid=8, state="paused"),
            make_plan(None, experiment="shipped", uid=9, state="decided", serve="short"),
            all_to("short", experiment=ODD_NAME, uid=10),
        )
        publish_text(server.client, "unreadable", b"{")
        yield server


@pytest.fixture(scope="module")
def sidecar(server):
    with Trackstop(redis_url=server.url) as commands:
        yield commands.allocator("--deadline", f"{PATIENT}s", "--token-secret", "secret")


@pytest.fixture(scope="module")
def description():
    """None without the public data, and then `test_the_schema_check_can_fail` skips for all of these."""
    path = SHARED / "ofrep" / "openapi.yaml"
    if not path.exists():
        return None
    document = yaml.safe_load(path.read_text())
    # As published, `codeDefaultFlag` matches every object, so no answer with a value is exactly `oneOf` the
    # flag types, the description's own examples included. Its prose says that such a flag has no value.
    document["components"]["schemas"]["codeDefaultFlag"]["not"] = {"required": ["value"]}
    return document


def check(description, route, status, document):
    response = description["paths"][route]["post"]["responses"][str(status)]
    if "content" in response:
        schema = response["content"]["application/json"]["schema"]
        jsonschema.Draft202012Validator(schema | {"components": description["components"]}).validate(document)
    else:
        assert document is None


@pytest.fixture
def evaluate(sidecar, description):
    """Every answer must have a status that the description lists, and match its schema."""

    def evaluate(key, body, headers=None, port=sidecar.port):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        data = json.dumps({"context": body}) if isinstance(body, dict) else body
        connection.request("POST", f"{FLAGS}/{quote(key, safe='')}" if key else FLAGS, data, headers or {})
        response = connection.getresponse()
        document = json.loads(response.read() or "null")
        connection.close()
        if description:
            check(description, FLAGS + "/{key}" * bool(key), response.status, document)
        return response.status, document, response.headers

    return evaluate


@pytest.mark.usefixtures("shared")
def test_the_schema_check_can_fail(description):
    good = {"key": "a", "value": "b", "reason": "SPLIT"}
    check(description, FLAGS + "/{key}", 200, good)
    for fault in ({"reason": "assigned"}, {"metadata": {"segment": None}}, {"value": None}):
        with pytest.raises(jsonschema.ValidationError):
            check(description, FLAGS + "/{key}", 200, good | fault)


@pytest.mark.parametrize(
    ("key", "segment", "arm", "reason"),
    [
        (NAME, "mobile", "long", "SPLIT"),
        (NAME, 7, "long", "SPLIT"),
        (NAME, "watch", "control", "STATIC"),
        ("paused", None, "control", "STATIC"),
        ("shipped", None, "short", "STATIC"),
        (ODD_NAME, None, "short", "SPLIT"),
    ],
)
def test_a_flag_is_an_experiment_and_its_value_the_arm(evaluate, key, segment, arm, reason):
    status, flag, _ = evaluate(key, {"targetingKey": f"on {segment}", "segment": segment, "plan": ["x"]})
    assert (status, flag["key"], flag["value"], flag["variant"], flag["reason"]) == (
        200,
        key,
        arm,
        arm,
        reason,
    )
    assert flag["metadata"]["in_experiment"] == (reason == "SPLIT")


def test_a_number_its_text_and_the_http_route_are_one_user(evaluate, sidecar):
    token = sidecar.json("/v1/assign?experiment=checkout&user=42&segment=mobile")["token"]
    assert {evaluate(NAME, {"targetingKey": u})[1]["metadata"]["token"] for u in (42, "42", 42.0)} == {token}


@pytest.mark.parametrize("key", [NAME, ""], ids=["single", "bulk"])
@pytest.mark.parametrize(
    ("body", "code"),
    [
        (b"", "PARSE_ERROR"),
        (b'{"context": {"targetingKey": "\xff"}}', "PARSE_ERROR"),
        pytest.param(b'{"x":' + b"[" * 60_000, "PARSE_ERROR", id="deep"),
        (b"{}", "TARGETING_KEY_MISSING"),
        ({"targetingKey": ""}, "TARGETING_KEY_MISSING"),
        (b'{"context": []}', "INVALID_CONTEXT"),
        ({"targetingKey": {"id": 1}}, "INVALID_CONTEXT"),
        ({"targetingKey": "u", "segment": ["mobile"]}, "INVALID_CONTEXT"),
        ({"targetingKey": "u", "padding": "x" * 66_000}, "INVALID_CONTEXT"),
    ],
)
def test_a_bad_request_gets_the_protocols_code(evaluate, key, body, code):
    status, failure, _ = evaluate(key, body)
    assert (status, failure["errorCode"]) == (400, code)


def test_an_unknown_flag_is_not_found(evaluate):
    status, failure, _ = evaluate("other", {"targetingKey": "u"})
    assert (status, failure["errorCode"]) == (404, "FLAG_NOT_FOUND")


def test_bulk_gives_every_flag_and_stores_its_assignments(evaluate, server):
    flags = evaluate("", {"targetingKey": "bulk", "segment": "mobile"})[1]["flags"]
    values = {flag["key"]: flag.get("value") or flag["errorCode"] for flag in flags}
    assert values.pop("unreadable") == "GENERAL"
    assert values == {NAME: "long", "paused": "control", "shipped": "short", ODD_NAME: "short"}
    assert stored(server.client, "bulk") == (2, 0, 3)


def test_bulk_is_not_sent_again_until_it_would_differ(evaluate):
    context = {"targetingKey": "tagged", "segment": "watch"}
    held = {"If-None-Match": evaluate("", context)[2]["ETag"]}
    assert evaluate("", context, held)[0] == 304
    assert evaluate("", context | {"segment": "mobile"}, held)[0] == 200


def test_with_no_plans_yet_it_is_a_server_error_and_not_an_empty_list(evaluate):
    with closed_port() as port, Trackstop(redis_url=f"redis://127.0.0.1:{port}") as commands:
        cold = commands.allocator(wait=False)
        wait_for(lambda: cold.get("/healthz"), ignoring=OSError)
        assert [evaluate(key, {"targetingKey": "u"}, port=cold.port)[0] for key in (NAME, "")] == [500, 500]


@pytest.fixture
def client(sidecar):
    provider = OFREPProvider(sidecar.url, timeout=60)
    provider.session.trust_env = False
    api.set_provider_and_wait(provider)
    yield api.get_client()
    api.clear_providers()
    provider.session.close()


def test_openfeatures_client_gets_the_arm_and_what_an_exposure_needs(client):
    details = client.get_string_details(NAME, "default", EvaluationContext("sdk", {"segment": "mobile"}))
    assert (details.value, details.variant, details.reason) == ("long", "long", Reason.SPLIT)
    assert details.flag_metadata.items() >= {"in_experiment": True, "epoch": 3, "segment": "mobile"}.items()
    assert client.get_string_details("paused", "default", EvaluationContext("sdk")).reason == Reason.STATIC


@pytest.mark.parametrize(
    ("key", "user", "code"),
    [("other", "u", ErrorCode.FLAG_NOT_FOUND), (NAME, None, ErrorCode.TARGETING_KEY_MISSING)],
)
def test_openfeatures_client_falls_back_to_its_default(client, key, user, code):
    details = client.get_string_details(key, "default", EvaluationContext(user))
    assert (details.value, details.error_code) == ("default", code)
