"""Fixtures for every test, and the rule that nothing skips in CI."""

# ruff: noqa: E402 - assertions are rewritten only in modules imported after the request.

import os

import pytest

pytest.register_assert_rewrite("tests.support")

from tests.support.apache_kafka import ApacheKafka
from tests.support.commands import Trackstop
from tests.support.ports import free_port
from tests.support.redis_servers import RedisServer
from tests.support.released import NoHistoryError, ReleasedTrackstop, install
from tests.support.tools import REPOSITORY
from tests.support.topics import fresh_topics
from trackstop.local import servers


def _fail_a_skip_in_ci(report):
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"Nothing may skip in CI. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data, beside the repository."""
    folder = REPOSITORY.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip(f"the public data sets are not in {folder}")
    return folder


@pytest.fixture
def redis_url():
    """An empty Valkey of this test's own."""
    with servers.valkey(port=free_port()) as server:
        yield server.url


@pytest.fixture
def kafka():
    """KafkaSettings for empty topics on a Tansu of this test's own."""
    with servers.tansu(port=free_port()) as server:
        yield fresh_topics(server.address)


@pytest.fixture
def trackstop(redis_url, kafka):
    """The command line, pointed at `redis_url` and `kafka`."""
    with Trackstop(redis_url=redis_url, kafka=kafka) as commands:
        yield commands


@pytest.fixture(scope="session")
def released_source():
    """The folder of the released commit's files."""
    try:
        return install()
    except NoHistoryError as error:
        pytest.skip(str(error))


@pytest.fixture
def released(released_source, redis_url, kafka):
    """The released command line, pointed at the same servers as `trackstop`."""
    with ReleasedTrackstop(redis_url=redis_url, kafka=kafka) as commands:
        yield commands


@pytest.fixture(params=["valkey", "redis-7.0"])
def any_redis_url(request):
    """An empty server of each make."""
    with RedisServer(valkey=request.param == "valkey") as server:
        yield server.url


@pytest.fixture(scope="session")
def apache_broker():
    """It takes seconds to start, so tests share it. One that kills it must start it again."""
    with ApacheKafka() as broker:
        yield broker


@pytest.fixture
def apache_kafka(apache_broker):
    return fresh_topics(apache_broker.address)


@pytest.fixture(params=["tansu", "apache"])
def any_kafka(request):
    return request.getfixturevalue("kafka" if request.param == "tansu" else "apache_kafka")
