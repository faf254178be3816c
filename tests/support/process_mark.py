"""Marks the tests that start a server, a browser or any other process. `make quick` leaves them out."""

import inspect
import sys

import pytest

from tests.support.commands import Process, Trackstop

_FIXTURES = {"redis_url", "any_redis_url", "kafka", "any_kafka", "apache_broker", "server", "browser"}
_STARTING_MODULES = {
    "subprocess",
    "tests.soak.installation",
    "tests.support.apache_kafka",
    "tests.support.redis_servers",
    "trackstop.local.servers",
}
_STARTING_EVENTS = {"subprocess.Popen", "os.fork", "os.posix_spawn", "os.system", "tests.fork"}

_unmarked_test = None


def pytest_configure(config):
    config.addinivalue_line("markers", "process: starts a server, a browser or any other process")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test is marked if it uses a server's fixture, or if its file imports a way to start a process."""
    modules = {item.module for item in items}
    starting = {module for module in modules if any(map(_starts_processes, vars(module).values()))}
    for item in items:
        if item.module in starting or _FIXTURES.intersection(item.fixturenames):
            item.add_marker("process")


def _starts_processes(value):
    if inspect.isclass(value) and issubclass(value, (Process, Trackstop)):
        return True
    if inspect.ismodule(value):
        return value.__name__ in _STARTING_MODULES
    return (inspect.isclass(value) or inspect.isfunction(value)) and value.__module__ in _STARTING_MODULES


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    global _unmarked_test
    _unmarked_test = None if item.get_closest_marker("process") else item
    try:
        return (yield)
    finally:
        _unmarked_test = None


def _refuse_an_unmarked_start(event, _):
    if event in _STARTING_EVENTS and _unmarked_test and not _a_library_asks():
        pytest.fail(
            f"{_unmarked_test.name} starts a process. Give it @pytest.mark.process, "
            "so that `make quick` leaves it out."
        )


def _a_library_asks():
    """Some do on their first use, as Matplotlib does to list fonts."""
    frame = sys._getframe(2)
    while frame.f_globals["__name__"].partition(".")[0] in sys.stdlib_module_names:
        frame = frame.f_back
    return "site-packages" in frame.f_code.co_filename


sys.addaudithook(_refuse_an_unmarked_start)
