import base64

import pytest
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

from tests.support.commands import http
from tests.web.examples import Api
from trackstop.web.app import Access, is_loopback
from trackstop.web.server import serve
from trackstop_allocator.errors import InvalidInputError

BEARER = {"authorization": "Bearer s3cr3t"}


def status(method, headers, *, token=None, loopback=True, private=False, path="/"):
    try:
        Access(token=token, loopback=loopback, private=private).check(
            method, path, Headers({"host": "127.0.0.1:8470"} | headers)
        )
    except HTTPException as refusal:
        return refusal.status_code
    return 200


@pytest.mark.parametrize("host", ["127.0.0.1:8470", "localhost", "LOCALHOST.:1", "[::1]:8470", "a.localhost"])
def test_plain_curl_may_make_changes_on_loopback(host):
    assert status("POST", {"host": host}) == 200


@pytest.mark.parametrize("host", ["rebound.example:8470", "localhost.example", "127.0.0.1.example", "[", ""])
def test_a_name_that_was_rebound_to_loopback_can_neither_read_nor_change(host):
    assert status("GET", {"host": host}) == status("POST", {"host": host, "origin": f"http://{host}"}) == 403


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "https://other.example"},
        {"origin": "http://127.0.0.1:3000"},
        {"origin": "null"},
        {"sec-fetch-site": "cross-site"},
        {"sec-fetch-site": "same-site"},
        {"x-forwarded-for": "192.0.2.1"},
    ],
)
def test_a_foreign_page_or_a_proxy_may_not_make_changes(headers):
    assert (status("GET", headers), status("POST", headers)) == (200, 403)


def test_beyond_loopback_changes_wait_for_a_token():
    host = {"host": "consumer:8470"}
    assert status("GET", host, loopback=False) == 200
    assert status("POST", host, loopback=False) == status("POST", host | BEARER, loopback=False) == 403
    assert status("POST", {"authorization": "Bearer "}, loopback=False) == 403
    assert status("POST", host | BEARER, loopback=False, token="s3cr3t") == 200


@pytest.mark.parametrize("given", ["", "Bearer", "Bearer s3cr3", "Bearer s3cr3té", "Basic s3cr3t", "s3cr3t"])
def test_once_a_token_is_set_even_loopback_needs_it(given):
    assert status("POST", {"authorization": given}, token="s3cr3t") == 401


def test_the_address_of_all_interfaces_is_not_loopback():
    assert list(map(is_loopback, ["127.0.0.1", "::1", "0.0.0.0", "::"])) == [True, True, False, False]


def test_the_token_guards_every_route_that_changes_anything(experiments, health):
    before = experiments.begin()
    with serve(experiments, health, host="127.0.0.1", port=0, token="s3cr3t\n") as url:
        api = Api(url)
        refusals = [api.change(verb) for verb in ("pause", "resume", "stop", "disable?arm=long")]
        refusals.append(api.call("/v1/hooks/alerts", method="POST", body={"alerts": []}))
        assert [status for status, _ in refusals] == [401] * 5
        assert experiments.history("copy") == before
        assert api.report()["state"] == "running"
        assert api.change("stop", headers=BEARER)[1]["state"] == "stopped"


def basic(credentials):
    return {"authorization": f"Basic {base64.b64encode(credentials.encode()).decode()}"}


@pytest.mark.parametrize("loopback", [True, False])
@pytest.mark.parametrize(
    ("headers", "reading", "changing"),
    [
        ({}, 401, 401),
        (BEARER, 200, 200),
        (basic("anyone:s3cr3t"), 200, 401),
        (basic(":s3cr3t"), 200, 401),
        (basic("s3cr3t:"), 401, 401),
        (basic("anyone:wrong"), 401, 401),
        ({"authorization": "Basic s3cr3té"}, 401, 401),
    ],
)
def test_in_private_a_browsers_password_is_good_for_reading_only(headers, reading, changing, loopback):
    rules = {"token": "s3cr3t", "private": True, "loopback": loopback}
    assert (status("GET", headers, **rules), status("POST", headers, **rules)) == (reading, changing)


def test_in_private_only_the_probes_are_open(experiments, health):
    experiments.begin()
    secret = ["/", "/metrics", "/openapi.json", "/v1/experiments", "/v1/experiments/copy", "/v1/audit/copy"]
    with serve(experiments, health, host="127.0.0.1", port=0, token="s3cr3t", private=True) as url:
        assert {http(url + path)[0] for path in [*secret, "/v1/experiments/unknown"]} == {401}
        assert {http(url + path, headers=BEARER)[0] for path in secret} == {200}
        assert http(f"{url}/healthz")[0] == http(f"{url}/readyz")[0] == 200


def test_private_without_a_token_is_refused(experiments, health):
    with (
        pytest.raises(InvalidInputError, match="--private needs a token"),
        serve(experiments, health, host="127.0.0.1", port=0, token="\n", private=True),
    ):
        pass
