import json
from http.client import HTTPConnection

import jsonschema
import pytest
from openapi_spec_validator import validate

import trackstop
from tests.web.examples import DECISIVE
from trackstop.web.api import MAX_BODY_BYTES
from trackstop.web.app import Access, create_app
from trackstop.web.server import serve
from trackstop_allocator.errors import UnavailableError

ONE = "/v1/experiments/{name}"
FILE = {"arms": ["control", "short"], "margin": "2%", "power": 0.8, "metric": {"name": "purchase"}}
ALERTS = {"alerts": [{"status": "firing", "labels": {"experiment": "gone"}}]}
BEARER = {"Authorization": "Bearer s3cr3t"}


class Checked:
    """Makes requests, and holds each answer against the document that the same server gives."""

    def __init__(self, url):
        self.url = url
        self.document = json.loads(self.send("GET", "/openapi.json", None, BEARER)[2])
        self.succeeded = set()
        # Clients must allow new keys, but none may be missing from the document.
        self.components = json.loads(json.dumps(self.document["components"]))
        for name, schema in self.components["schemas"].items():
            schema.setdefault("additionalProperties", name in ("Alert", "Notification"))

    def send(self, method, path, body, headers):
        connection = HTTPConnection(self.url.removeprefix("http://"), timeout=60)
        try:
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            answer = connection.getresponse()
            return answer.status, answer.headers.get_content_type(), answer.read().decode()
        finally:
            connection.close()

    def conforms(self, value, schema):
        jsonschema.Draft202012Validator(schema | {"components": self.components}).validate(value)

    def status(self, method, route, name="copy", query="", body=None, headers=BEARER):
        status, kind, text = self.send(method, f"{route.format(name=name, id=name)}?{query}", body, headers)
        operation = self.document["paths"][route][method.lower()]
        schema = operation["responses"][str(status)]["content"][kind]["schema"]
        self.conforms(json.loads(text) if kind == "application/json" else text, schema)
        if status == 200:
            self.succeeded.add((method, route))
            documented = {parameter["name"] for parameter in operation.get("parameters", [])}
            assert {pair.partition("=")[0] for pair in query.split("&") if pair} <= documented
            if body is not None:
                self.conforms(body, operation["requestBody"]["content"]["application/json"]["schema"])
        return status

    @property
    def operations(self):
        paths = self.document["paths"]
        return {(method.upper(), path) for path in paths for method in paths[path] if method != "parameters"}


@pytest.fixture
def server(experiments, health):
    with serve(experiments, health, host="127.0.0.1", port=0, token="s3cr3t", private=True) as url:
        yield Checked(url)


def test_the_document_is_valid_and_lists_exactly_the_routes(server, experiments, health):
    validate(server.document)
    assert server.document["info"]["version"] == trackstop.__version__
    routes = create_app(experiments, health, Access(token=None, loopback=True)).routes
    served = {(method, route.path_format) for route in routes for method in route.methods - {"HEAD"}}
    assert served - {("GET", "/v1/experiments/")} == server.operations


def test_every_route_answers_as_the_document_says(server, experiments):
    experiments.begin(DECISIVE)
    reads = [route for method, route in server.operations if method == "GET"]
    statuses = [
        *(server.status("GET", route) for route in reads),
        server.status("GET", "/", query="search=co&show=ship&page=1"),
        server.status("PUT", ONE, "new", query="dry_run=true", body=FILE),
        server.status("PUT", ONE, "new", query="by=ci", body=FILE),
        server.status("POST", f"{ONE}/pause", "new", body={"by": "ci", "reason": "a deploy"}),
        server.status("POST", f"{ONE}/resume", "new"),
        server.status("POST", f"{ONE}/disable", query="arm=long"),
        server.status("POST", f"{ONE}/stop", body={"serve": "short"}),
        server.status("POST", f"{ONE}/stop", body={"serve": "short", "traffic": "25%"}),
        server.status("POST", f"{ONE}/restart", query="paused=true"),
        server.status("GET", ONE, query="run=1"),
        server.status("POST", "/v1/hooks/alerts", body=ALERTS),
        server.status("DELETE", ONE, "new"),
        server.status("DELETE", "/v1/users/{id}", "alice", query="by=ci"),
    ]
    assert set(statuses) == {200}
    assert server.succeeded == server.operations


def test_every_kind_of_error_is_as_the_document_says(server, experiments, health):
    def away():
        raise UnavailableError("Redis is away")

    experiments.begin()
    for method, route in server.operations:
        assert server.status(method, route, headers={}) == (200 if route.endswith("z") else 401)
        if "{name}" in route and method != "PUT":
            assert server.status(method, route, "gone", query="arm=long" * route.endswith("disable")) == 404
    assert server.status("GET", "/", query="experiment=gone") == 404
    assert server.status("GET", "/healthz", headers={"Host": "elsewhere.example"}) == 403
    assert server.status("PUT", ONE, body={"arms": []}) == 400
    assert server.status("PUT", ONE, body=FILE | {"description": " " * MAX_BODY_BYTES}) == 413
    assert server.status("POST", f"{ONE}/disable", body={"arm": "control"}) == 409
    experiments.repair = away
    health.failing("ingest", "Kafka is away")
    for route in ("/", "/readyz", "/v1/experiments", ONE, "/v1/audit/{name}"):
        assert server.status("GET", route) == 503
    assert server.status("DELETE", ONE) == 503


def test_an_answer_that_strays_from_the_document_is_noticed(server, api, experiments):
    experiments.begin()
    report, schema = api.report(), {"$ref": "#/components/schemas/Report"}
    server.conforms(report, schema)
    without_decision = {key: value for key, value in report.items() if key != "decision"}
    for strayed in (report | {"state": "lost"}, report | {"extra": 1}, without_decision):
        with pytest.raises(jsonschema.ValidationError):
            server.conforms(strayed, schema)
