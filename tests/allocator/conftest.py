from contextlib import ExitStack

import pytest

from tests.allocator.example_plans import PATIENT
from tests.support.commands import Trackstop
from tests.support.redis_servers import RedisServer
from trackstop_allocator import Allocator


@pytest.fixture
def server():
    with RedisServer(valkey=True) as server:
        yield server


@pytest.fixture
def open_allocator(server):
    """Makes allocators on `server`, and closes them afterwards."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(Allocator(server.url, **{"deadline": PATIENT} | options))


@pytest.fixture
def commands(server):
    with Trackstop(redis_url=server.url, env={"TRACKSTOP_DEADLINE": f"{PATIENT}s"}) as commands:
        yield commands
