"""Observes running services. Each function takes the command line to run: the release's, or today's."""

import json
import re
from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families

from tests.released.pins import as_set, without_wording
from tests.released.recordings import TOKEN_SECRET
from tests.released.visits import (
    GUARDED,
    HALF_JUDGED_RATES,
    PATIENT,
    Visits,
    apply,
    assign,
    expect_cells,
    report_of,
)
from tests.support.commands import http
from tests.support.released import V0_1
from tests.support.topics import admin, produce
from tests.support.waiting import wait_for

_EXPERIMENT = {
    "name": "trial",
    "arms": ["a", "b", "c"],
    "metric": {"name": "purchase", "window": "1s"},
    "lateness": "4s",
    "margin": "5%",
}
_GUARDED = _EXPERIMENT | GUARDED | {"metrics": {"orders": {"name": "purchase", "family": "poisson"}}}
_WHY = {"by": "ann", "reason": "a test"}
_ALERT = {
    "status": "firing",
    "labels": {"alertname": "Errors", "experiment": "trial", "trackstop_action": "pause"},
}
_CONTEXT = {"context": {"targetingKey": "u1", "segment": "x", "trackstopExpose": False}}

_CONSUMER_REQUESTS = [
    ("GET /", None),
    ("GET /?experiment=trial", None),
    ("GET /healthz", None),
    ("GET /readyz", None),
    ("GET /metrics", None),
    ("GET /v1/experiments", None),
    ("GET /v1/experiments/trial", None),
    ("GET /v1/experiments/absent", None),
    ("POST /v1/experiments/trial/pause", _WHY),
    ("POST /v1/experiments/trial/resume", _WHY),
    ("POST /v1/experiments/trial/disable", {"arm": "c", **_WHY}),
    ("POST /v1/experiments/trial/stop?misspelt=b", None),
    ("POST /v1/experiments/trial/stop?serve=b", _WHY),
    ("POST /v1/experiments/trial/pause?reason=stopped", None),
    ("POST /v1/hooks/alerts", {"alerts": [_ALERT]}),
    ("GET /v1/audit/trial", None),
]
_ALLOCATOR_REQUESTS = [
    ("GET /healthz", None),
    ("GET /readyz", None),
    ("GET /metrics", None),
    ("GET /v1/assign?experiment=trial&user=u1&segment=x&token=t&expose=false", None),
    ("HEAD /v1/assign?experiment=trial&user=u1&expose=false", None),
    ("GET /v1/assign?experiment=trial", None),
    ("GET /v1/assign?experiment=absent&user=u1", None),
    ("POST /ofrep/v1/evaluate/flags/trial", _CONTEXT),
    ("POST /ofrep/v1/evaluate/flags/absent", _CONTEXT),
    ("POST /ofrep/v1/evaluate/flags", _CONTEXT),
]
_CONSUMER_REQUESTS_OF_0_2 = [
    ("PUT /v1/experiments/other?dry_run=true", _EXPERIMENT | {"name": "other"}),
    ("PUT /v1/experiments/other?by=ann", _EXPERIMENT | {"name": "other"}),
    ("PUT /v1/experiments/misnamed", _EXPERIMENT),
    ("DELETE /v1/experiments/other", None),
]
_ALLOCATOR_REQUESTS_OF_0_2 = [
    ("POST /v1/events", {"type": "conversion", "metric": "other", "user": "u1"}),
    (
        "POST /v1/events?batch",
        [{"type": "conversion", "metric": "other", "user": "u1"}, {"type": "exposure"}],
    ),
]
_PASSING_SERIES = ("trackstop_time_needed_seconds", "trackstop_time_at_most_seconds")
"""Whether these have a sample depends on the moment."""
_LATE_SERIES = (
    "trackstop_users_needed{",
    "trackstop_arm_lift_lower{",
    "trackstop_dead_letters_total{",
    "trackstop_consumer_lag_records{",
    "\ntrackstop_watermark_delay_seconds ",
)
_FIXED_LABELS = ("state", "verdict", "outcome", "reason", "le")
"""Alert rules select by these labels' values."""
_STABLE_KEYS = ("state", "users", "mature_users", "decided", "better", "best", "serving", "arms", "cells")
_STABLE_KEYS += ("winners", "decision", "conversions", "margin")


def services(release, trackstop, kafka):
    """The routes and the metrics of both services, during one experiment."""
    first = release == V0_1
    visits = Visits(_EXPERIMENT if first else _GUARDED)
    apply(trackstop, visits.experiment)
    consumer = trackstop.consumer()
    flags = ["--publish-exposures"] if first else ["--publish-exposures", "--accept-events"]
    sidecar = trackstop.allocator(*PATIENT, "--token-secret", TOKEN_SECRET, *flags)
    if first:
        events = visits.at_rates("user", 200, a=0.3, b=0.36, c=0.25)
    else:
        events = visits.with_errors("user", 200, **HALF_JUDGED_RATES)
    produce(kafka, [b"not JSON", *events])
    expect_cells(consumer, "trial", visits.cells, mature=True)
    wait_for(
        lambda: '\ntrackstop_mature_users{experiment="trial"} 600' in consumer.get("/metrics"), "a round"
    )
    wait_for(lambda: all(name in consumer.get("/metrics") for name in _LATE_SERIES), "every series")
    if not first:
        wait_for(lambda: "trackstop_arm_expected_lift{" in consumer.get("/metrics"), "a verdict")
    found = {
        "metrics": {"consumer": _metrics(consumer), "allocator": _metrics(sidecar)},
        "routes": {
            "allocator": _routes(
                sidecar, _ALLOCATOR_REQUESTS + ([] if first else _ALLOCATOR_REQUESTS_OF_0_2)
            ),
            "consumer": _routes(consumer, _CONSUMER_REQUESTS + ([] if first else _CONSUMER_REQUESTS_OF_0_2)),
        },
    }
    if not first:
        found["openapi"] = {"consumer": _operations(consumer), "allocator": _operations(sidecar)}
        for request, answer in found["routes"]["consumer"].items():
            if request != "GET /v1/experiments/trial" and isinstance(answer["body"], dict):
                answer["body"] = as_set(answer["body"])  # One whole report is enough.
    return found


def _operations(service):
    """Each documented route, with the id by which generated clients call it, and its statuses."""
    return {
        f"{method.upper()} {path}": {
            "id": operation["operationId"],
            "statuses": as_set(operation["responses"]),
        }
        for path, item in service.json("/openapi.json")["paths"].items()
        for method, operation in item.items()
        if method != "parameters"
    }


def _metrics(service):
    found = {}
    for family in text_string_to_metric_families(service.get("/metrics")):
        if family.name in _PASSING_SERIES:
            found[family.name] = {"type": family.type}
            continue
        for sample in family.samples if family.name.startswith("trackstop_") else ():
            labels = found.setdefault(sample.name, {"type": family.type, "labels": {}})["labels"]
            for label, value in sample.labels.items():
                labels.setdefault(label, {}).update({value: True} if label in _FIXED_LABELS else {})
    return found


def _routes(service, requests):
    answers = {}
    for request, body in requests:
        method, path = request.split()
        status, text = http(service.url + path, method=method, body=body)
        answers[request] = {
            "status": status,
            "body": _types(json.loads(text)) if text[:1] == "{" else "other",
        }
        if method == "HEAD":
            answers[request]["headers"] = _own_headers(service, path)
    return answers


def _own_headers(service, path):
    connection = HTTPConnection("127.0.0.1", service.port, timeout=30)
    try:
        connection.request("HEAD", path)
        names = [name.lower() for name, _ in connection.getresponse().getheaders()]
    finally:
        connection.close()
    return as_set(name for name in names if name.startswith("x-trackstop-"))


def _types(value):
    """A document's keys with the types of their values. A list stands for its first item."""
    if isinstance(value, dict):
        # Whether these are there at all depends on the moment.
        passing = ("warnings", "seconds_needed", "seconds_at_most")
        return {key: "present" if key in passing else _types(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_types(item) for item in value[:1]]
    return {bool: "boolean", int: "number", float: "number", str: "text"}.get(type(value), "null")


def settings(trackstop, kafka, folder):
    """The default topics, and the variables that have no flag. `trackstop` is given only its servers."""
    trackstop.env |= {"TRACKSTOP_KAFKA_BROKERS": kafka.brokers}
    usual = trackstop.consumer()
    topics = admin(kafka).list_topics(timeout=60).topics
    assert usual.stop() == 0
    trackstop.env |= {"TRACKSTOP_LOG_LEVEL": "error", "TRACKSTOP_NAMESPACE": "staging"}
    quiet = trackstop.consumer()
    with_namespace = admin(kafka).list_topics(timeout=60).topics.keys() - topics.keys()
    assert quiet.stop() == 0

    mapping, log = folder / "mapping.json", folder / "log.jsonl"
    mapping.write_text(json.dumps({"topics": {"events": {"avro": True}}}))
    log.write_text(json.dumps({"type": "conversion", "metric": "purchase", "user": "u1"}))
    without_registry = trackstop.run("check", log, "--mapping", mapping, status=None)
    trackstop.env["TRACKSTOP_SCHEMA_REGISTRY_URL"] = "http://127.0.0.1:8081"  # No record is Avro.
    with_registry = trackstop.run("check", log, "--mapping", mapping, status=None)

    trackstop.env["TRACKSTOP_KAFKA_OPTION_NO_SUCH_SETTING"] = "1"
    refusal = trackstop.run("send", log, status=None)
    return {
        "topics": as_set(name for name in topics if name.startswith("trackstop.")),
        "TRACKSTOP_NAMESPACE": {"topics": as_set(name for name in with_namespace if "staging" in name)},
        "TRACKSTOP_LOG_LEVEL": {
            "info lines by default": _has_info_lines(usual),
            "info lines at error": _has_info_lines(quiet),
        },
        "TRACKSTOP_SCHEMA_REGISTRY_URL": {
            "status without": without_registry.returncode,
            "status with": with_registry.returncode,
        },
        "TRACKSTOP_KAFKA_OPTION_": {
            "status": refusal.returncode,
            "names the setting": "no.such.setting" in refusal.stderr,
        },
    }


def _has_info_lines(service):
    return bool(re.search(r'"level": ?"info"', service.log))


def stored_reports(stored, trackstop, consumer):
    """Each experiment of the store, which `consumer` has opened, once its last users are mature."""
    expect_cells(consumer, "maturing", stored.cells("maturing"), mature=True)
    reports = {name: without_wording(trackstop.json("status", name)) for name in stored.experiments}
    return {name: {key: each[key] for key in _STABLE_KEYS if key in each} for name, each in reports.items()}


def decisions(stored, consumer):
    """What no replay of events could bring back, for each experiment."""
    found = {}
    for name in stored.experiments:
        report, changes = report_of(consumer, name), consumer.json(f"/v1/audit/{name}")["changes"]
        found[name] = {
            **{key: report[key] for key in ("state", "decided", "serving")},
            "arms": {arm: [each["verdict"], each["disabled"]] for arm, each in report["arms"].items()},
            "guardrails": {
                f"{arm} {label}": guardrail["status"]
                for arm, each in report["arms"].items()
                for label, guardrail in each.get("guardrails", {}).items()
            },
            "changes": {str(place): change for place, change in enumerate(changes)},
        }
    return found


def draws(stored, sidecar):
    """What 40 users who were never seen are given in each experiment."""
    found = {}
    for name in stored.experiments:
        answers = [assign(sidecar, name, f"new-{number}", segment="desktop") for number in range(40)]
        found[name] = {
            "arms": "".join(answer["arm"] for answer in answers),
            **{key: answers[0][key] for key in ("segment", "epoch", "in_experiment")},
            "enrolled": "".join(str(int(answer["in_experiment"])) for answer in answers),
            "value": answers[0].get("value"),
            "left out as": None if answers[0]["in_experiment"] else answers[0]["reason"],
        }
    return found
