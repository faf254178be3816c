"""Marks the tests that start a server, a browser or any other process. `make quick` leaves them out."""

import inspect
import subprocess

import pytest

from tests.support import apache_kafka, commands, redis_servers
from trackstop.local import servers

_FIXTURES = {"redis_url", "any_redis_url", "kafka", "any_kafka", "apache_broker", "server", "browser"}
_STARTING_MODULES = (subprocess, servers, redis_servers, apache_kafka)
_STARTING_CLASSES = (
    commands.Process,
    commands.Trackstop,
    redis_servers.RedisServer,
    apache_kafka.ApacheKafka,
    apache_kafka.KafkaCluster,
)


def pytest_configure(config):
    config.addinivalue_line("markers", "process: starts a server, a browser or any other process")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test is marked if it uses a server's fixture, or if its file imports a way to start a process."""
    starting = {module for module in {item.module for item in items} if _imports_a_starter(module)}
    for item in items:
        if item.module in starting or _FIXTURES.intersection(item.fixturenames):
            item.add_marker("process")


def _imports_a_starter(module):
    return any(
        issubclass(value, _STARTING_CLASSES)
        if inspect.isclass(value)
        else any(value is each for each in _STARTING_MODULES)
        for value in vars(module).values()
    )
