"""Fixtures for every test, the rule that nothing skips in CI, and the last line on what did skip."""

# ruff: noqa: E402 - assertions are rewritten only in modules imported after the request.

import gc
import os

import pytest

# Before NumPy is imported. The matrices are small, and each process would spin a thread on every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
pytest.register_assert_rewrite("tests.support")

from tests.support.apache_kafka import shared_broker
from tests.support.commands import Trackstop
from tests.support.forks import ForkServers
from tests.support.ports import free_port
from tests.support.redis_servers import HAS_SYSTEM_REDIS, RedisServer
from tests.support.released import NoHistoryError, ReleasedTrackstop, install
from tests.support.skips import skip_summary
from tests.support.tools import SHARED, in_ci
from tests.support.topics import fresh_topics
from trackstop.local import servers

pytest_plugins = ["tests.support.process_mark", "tests.support.run_order"]


def _fail_a_skip_in_ci(report):
    if in_ci() and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"Nothing may skip in CI. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported now lasts for the whole run. Searching it for garbage took a third of this time."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_unconfigure(config):
    """It comes after pytest's own summary, so that it is the run's last line."""
    terminal = config.pluginmanager.get_plugin("terminalreporter")
    if terminal is None or hasattr(config, "workerinput") or config.option.collectonly:
        return
    reasons = [report.longrepr[-1] for report in terminal.stats.get("skipped", ())]
    if line := skip_summary(reasons, has_system_redis=HAS_SYSTEM_REDIS):
        terminal.write_line(line)


@pytest.fixture(scope="session", autouse=True)
def _commands_are_forks():
    with ForkServers() as Trackstop.forks:
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data, beside the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data is not in ../shared")
    return SHARED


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


@pytest.fixture(params=["valkey", "redis-7.0"] if HAS_SYSTEM_REDIS else ["valkey"])
def any_redis_url(request):
    """An empty server of each make that the machine has."""
    with RedisServer(valkey=request.param == "valkey") as server:
        yield server.url


@pytest.fixture(scope="session")
def apache_broker(tmp_path_factory, worker_id):
    """One for all workers, which live until the run ends. A test that harms a broker starts its own."""
    own = tmp_path_factory.getbasetemp()
    return shared_broker(own if worker_id == "master" else own.parent)


@pytest.fixture
def apache_kafka(apache_broker):
    return fresh_topics(apache_broker.address)


@pytest.fixture(params=["tansu", "apache"])
def any_kafka(request):
    return request.getfixturevalue("kafka" if request.param == "tansu" else "apache_kafka")
