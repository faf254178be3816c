"""Fixtures for every test, and the rule that nothing skips in CI."""

import os

import pytest

pytest.register_assert_rewrite("tests.support")

from tests.support.commands import Trackstop  # noqa: E402
from tests.support.ports import free_port  # noqa: E402
from tests.support.tools import REPOSITORY  # noqa: E402
from tests.support.topics import fresh_topics  # noqa: E402
from trackstop.local import servers  # noqa: E402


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
