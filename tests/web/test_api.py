from http.client import HTTPConnection
from urllib.parse import quote

import pytest

from tests.web.examples import AWKWARD_NAMES, DECISIVE, EARLY
from trackstop.web.api import MAX_BODY_BYTES


def post_bytes(api, path, body):
    connection = HTTPConnection(api.url.removeprefix("http://"), timeout=30)
    try:
        connection.request("POST", path, body, {"Content-Type": "application/x-www-form-urlencoded"})
        return connection.getresponse().status
    finally:
        connection.close()


def test_the_list_holds_every_report(api, experiments):
    experiments.begin(EARLY, "b")
    experiments.begin(None, "a")
    _, body = api.call("/v1/experiments")
    assert [(report["experiment"], report["users"]) for report in body["experiments"]] == [
        ("a", 0),
        ("b", 600),
    ]


def test_a_change_answers_with_the_new_report_and_may_be_repeated(api, experiments):
    experiments.begin()
    answers = [api.change(verb) for verb in ("pause", "pause", "resume", "resume", "stop", "stop")]
    assert {status for status, _ in answers} == {200}
    assert [report["state"] for _, report in answers[::2]] == ["paused", "running", "stopped"]
    assert [change.action for change in experiments.history("copy").changes] == [
        "start",
        "pause",
        "resume",
        "stop",
    ]
    assert api.report()["serving"] == "control"


def test_a_stop_freezes_the_report_with_its_risk(api, experiments):
    experiments.begin(EARLY)
    before = api.report()
    api.change("stop", body={"serve": "short"})
    experiments.feed(DECISIVE)
    after = api.report()
    assert (after["users"], after["delta_hat"], after["serving"]) == (600, before["delta_hat"], "short")
    assert after["delta_hat"] > 0.05


def test_options_come_from_the_query_or_from_what_curl_calls_a_form(api, experiments):
    experiments.begin(name="a")
    experiments.begin(name="b")
    assert api.change("stop?serve=long", "a")[1]["serving"] == "long"
    assert post_bytes(api, "/v1/experiments/b/stop", b'{"serve": "short"}') == 200
    assert experiments.history("b").serve == "short"


def test_one_arm_is_switched_off_while_the_rest_go_on(api, experiments):
    experiments.begin()
    _, report = api.change("disable", body={"arm": "long"})
    assert (report["state"], report["arms"]["long"]["disabled"]) == ("running", True)
    assert experiments.history("copy").epochs[-1].probabilities == ((0.5,), (0.5,), (0.0,))


def test_the_audit_trail_says_who_when_and_why(api, experiments):
    experiments.begin()
    experiments.clock = lambda: 1_796_119_260_000_000
    api.change("pause", body={"by": "release-bot", "reason": "a deploy"})
    assert api.call("/v1/audit/copy")[1]["changes"][-1] == {
        "at": "2026-12-01T10:01:00Z",
        "action": "pause",
        "by": "release-bot through the API, from 127.0.0.1",
        "reason": "a deploy",
        "serve": None,
        "traffic": None,
    }


def test_any_name_can_be_read_and_changed(api, experiments):
    for name in AWKWARD_NAMES:
        experiments.begin(name=name)
        assert api.report(name)["experiment"] == name
        assert api.change("pause", name)[1]["state"] == "paused"
        assert api.call(f"/v1/audit/{quote(name, safe='')}")[1]["experiment"] == name


@pytest.mark.parametrize(
    ("verb", "body", "status", "cause"),
    [
        ("stop", {"serve": "shrot"}, 400, "has no arm 'shrot'"),
        ("stop", {"arm": "short"}, 400, "unknown field `arm`"),
        ("stop", ["short"], 400, "JSON object"),
        ("stop?serve=long", {"serve": "short"}, 400, "given twice"),
        ("pause", {"reason": "x" * 1001}, 400, "1000"),
        ("disable", None, 400, "`arm`"),
        ("disable", {"arm": "control"}, 409, "is the control"),
    ],
)
def test_a_bad_request_names_its_cause_and_changes_nothing(api, experiments, verb, body, status, cause):
    before = experiments.begin()
    answer = api.change(verb, body=body)
    assert answer[0] == status
    assert cause in answer[1]["error"]
    assert experiments.history("copy") == before


def test_a_body_that_cannot_be_read_is_refused(api, experiments):
    before = experiments.begin()
    for path in ("/v1/experiments/copy/stop", "/v1/hooks/alerts"):
        for body in (b"serve=short", b'{"reason": "\xff"}', b'{"x":' + b"[" * 100_000):
            assert post_bytes(api, path, body) == 400
        assert post_bytes(api, path, b" " * (MAX_BODY_BYTES + 1)) == 413
    assert experiments.history("copy") == before


def test_an_unknown_experiment_is_not_found(api):
    expected = (404, {"error": "there is no experiment named 'copy'"})
    assert api.call("/v1/experiments/copy") == api.change("stop") == api.call("/v1/audit/copy") == expected


def test_a_get_changes_nothing(api, experiments):
    before = experiments.begin()
    assert api.call("/v1/experiments/copy/stop")[0] == 404
    assert experiments.history("copy") == before
