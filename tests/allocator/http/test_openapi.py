"""GET /openapi.json, held against the sidecar's real answers."""

import http.client
import json
from contextlib import closing

import jsonschema
from openapi_spec_validator import validate

from tests.allocator.example_plans import NAME, PATIENT, all_to, make_plan, publish, publish_text
from tests.support.commands import Trackstop
from tests.support.ports import closed_port
from tests.support.waiting import wait_for

FLAGS = "/ofrep/v1/evaluate/flags"
PURCHASE = {"type": "conversion", "metric": "purchase", "user": 42, "value": 1.5}
CONTEXT = {"context": {"targetingKey": "u", "segment": "mobile"}}


class Witness:
    """Checks each answer against the description, and notes which of the described answers it was."""

    def __init__(self, description):
        self.description = description
        self.seen = set()

    def ask(self, sidecar, method, target, body=None, **headers):
        with closing(http.client.HTTPConnection("127.0.0.1", sidecar.port, timeout=60)) as connection:
            connection.request(method, target, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            text = response.read().decode()
        path = f"{FLAGS}/{{key}}" if target.startswith(f"{FLAGS}/") else target.partition("?")[0]
        operation = self.description["paths"][path][method.lower()]
        described = operation["responses"][str(response.status)]
        if text:
            media_type = response.headers.get_content_type()
            self._check(described["content"][media_type], json.loads(text) if "json" in media_type else text)
        else:
            assert "content" not in described
        if body is not None and response.status < 300:
            self._check(operation["requestBody"]["content"]["application/json"], body)
        if "headers" in described:
            ours = {name.lower() for name in response.headers if name.lower().startswith("x-trackstop")}
            assert ours == {name.lower() for name in described["headers"]}
        self.seen.add((path, method.lower(), str(response.status)))
        return response

    def _check(self, content, document):
        schema = content["schema"] | {"components": self.description["components"]}
        jsonschema.Draft202012Validator(schema).validate(document)

    def unseen(self):
        paths = self.description["paths"].items()
        operations = [
            (path, m, each) for path, item in paths for m, each in item.items() if m != "parameters"
        ]
        return {(path, m, status) for path, m, each in operations for status in each["responses"]} - self.seen


def test_every_answer_is_described_and_every_described_answer_occurs(server, kafka):
    typed = all_to("long", segments=("mobile",), values=("{}", "{}", '{"a": 1}'))
    publish(server.client, typed, make_plan(experiment="plain", uid=8, state="paused"))
    publish_text(server.client, "unreadable", b"{")
    with Trackstop(redis_url=server.url, kafka=kafka) as commands, closed_port() as port:
        sidecar = commands.allocator("--accept-events", "--token-secret", "s", "--deadline", f"{PATIENT}s")
        cold = commands.allocator("--redis-url", f"redis://127.0.0.1:{port}", wait=False)
        refused = commands.allocator("--accept-events", "--kafka-option", "message.max.bytes=1000")
        wait_for(lambda: cold.get("/healthz"), ignoring=OSError)
        witness = Witness(sidecar.json("/openapi.json"))
        validate(witness.description)
        for asked in (sidecar, cold):
            for name in (NAME, "plain", "missing", ""):
                witness.ask(asked, "GET", f"/v1/assign?experiment={name}&user=u&segment=mobile")
                if name != "plain":
                    witness.ask(asked, "HEAD", f"/v1/assign?experiment={name}&user=u&segment=mobile")
                for body in (CONTEXT, {}):
                    witness.ask(asked, "POST", f"{FLAGS}/{name}".rstrip("/"), body)
            for path in ("/healthz", "/readyz", "/metrics", "/openapi.json"):
                witness.ask(asked, "GET", path)
            for body in (PURCHASE, [PURCHASE], [{}], [{}] * 1_001):
                witness.ask(asked, "POST", "/v1/events", body)
        etag = witness.ask(sidecar, "POST", FLAGS, CONTEXT).headers["ETag"]
        witness.ask(sidecar, "POST", FLAGS, CONTEXT, **{"If-None-Match": etag})
        witness.ask(sidecar, "POST", "/v1/events", PURCHASE, Origin="https://other.example")
        witness.ask(sidecar, "POST", "/v1/events", PURCHASE, **{"Content-Encoding": "gzip"})
        witness.ask(refused, "POST", "/v1/events", PURCHASE | {"note": "x" * 2_000})
    assert witness.unseen() == {("/healthz", "get", "503")}  # That takes a thread's death.
