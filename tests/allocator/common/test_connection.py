import subprocess
import sys

import pytest
from redis.exceptions import MovedError

from tests.support.ports import closed_port
from trackstop_allocator.common.connection import connect, describe, unavailable
from trackstop_allocator.errors import InvalidInputError, UnavailableError


@pytest.mark.parametrize(
    ("url", "place"),
    [
        ("redis://user:s3cr3t@127.0.0.1:7000/2", "127.0.0.1:7000"),
        ("rediss://127.0.0.1?password=s3cr3t", "127.0.0.1:6379"),
        ("unix:///run/redis.sock?password=s3cr3t", "/run/redis.sock"),
        (
            "redis+sentinel://:s3cr3t@127.0.0.1:1,127.0.0.1:2/main/0",
            "main (Sentinels 127.0.0.1:1,127.0.0.1:2)",
        ),
    ],
)
def test_a_place_is_described_without_its_secret(url, place):
    assert describe(url) == place


@pytest.mark.parametrize(
    "url",
    [
        "127.0.0.1:6379",
        "redis://",
        "redis://user:s3cr3t/x@127.0.0.1",
        "redis://s3cr3t#x@127.0.0.1",
        "redis://s3cr3t?x@127.0.0.1",
        "redis://127.0.0.1:s3cr3t",
        "redis+sentinel://:s3cr3t@127.0.0.1:1",
        "redis+sentinel://s3cr3t/x@127.0.0.1:1/main",
    ],
)
def test_a_url_that_cannot_be_read_is_not_quoted(url):
    with pytest.raises(InvalidInputError, match="the Redis URL cannot be read") as refusal:
        describe(url)
    assert "s3cr3t" not in str(refusal.value)


def test_an_option_that_would_change_the_replies_is_refused():
    with pytest.raises(InvalidInputError, match="unknown option: decode_responses"):
        describe("redis://127.0.0.1?decode_responses=True")


def test_a_server_that_is_away_is_named():
    with closed_port() as port, pytest.raises(UnavailableError, match=rf"Redis at 127\.0\.0\.1:{port} "):
        connect(f"redis://127.0.0.1:{port}", timeout=5)


def test_a_redirection_is_put_in_words():
    error = unavailable("redis://127.0.0.1:7000", MovedError("13907 127.0.0.1:7001"))
    assert str(error).endswith("slot 13907 has moved to 127.0.0.1:7001")


def test_the_cluster_client_writes_no_plain_text_into_the_log():
    program = (
        "from redis.cluster import logger\n"
        "from trackstop_allocator.common.logs import configure_logging\n"
        "logger.error('before')\n"
        "configure_logging()\n"
        "logger.error('after')\n"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).stderr == b"before\n"
