import pytest

from tests.support.redis_servers import RedisServer


@pytest.fixture
def server():
    """A Redis that a test may roll back."""
    with RedisServer("--enable-debug-command", "local") as running:
        yield running
