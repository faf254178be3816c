"""--allow-origin. `test_flags` tries it in a browser."""

import http.client
from contextlib import closing

import pytest

from trackstop_allocator import InvalidInputError
from trackstop_allocator.http.cors import read_origins

SHOP = "https://shop.example"


def test_origins_are_spelled_as_browsers_spell_them():
    given = ["HTTPS://Shop.example:443/, http://[::1]:8080", "capacitor://localhost"]
    assert read_origins(given) == {SHOP, "http://[::1]:8080", "capacitor://localhost"}


@pytest.mark.parametrize("text", ["shop.example", f"{SHOP}/cart", "https://*.example", "null"])
def test_what_no_browser_sends_as_its_own_origin_is_refused(text):
    with pytest.raises(InvalidInputError, match="--allow-origin"):
        read_origins([text])


@pytest.mark.parametrize(("flags", "allowed"), [([], None), (["--allow-origin", "*"], SHOP)])
def test_it_is_off_by_default_and_covers_errors_too(commands, flags, allowed):
    sidecar = commands.allocator(*flags)
    with closing(http.client.HTTPConnection("127.0.0.1", sidecar.port, timeout=60)) as connection:
        for method, status in (("GET", 404), ("OPTIONS", 204 if allowed else 405)):
            connection.request(method, "/v1/assign?experiment=missing&user=u", headers={"Origin": SHOP})
            response = connection.getresponse()
            response.read()
            assert (response.status, response.headers["Access-Control-Allow-Origin"]) == (status, allowed)
