import pytest

from tests.support.redis_servers import RedisServer
from trackstop.kafka.journal import Journal
from trackstop.service.experiments import Experiments
from trackstop.service.recovering_catalog import RecoveringCatalog


@pytest.fixture
def server():
    """A Redis that a test may roll back."""
    with RedisServer("--enable-debug-command", "local") as running:
        yield running


@pytest.fixture(params=["the same consumer", "a new consumer"])
def roll_back(request, server, store, kafka):
    """A consumer sees the present state, Redis loses it, `meanwhile` runs, and a consumer looks again."""
    journal = Journal(kafka)
    catalog = RecoveringCatalog(Experiments(server.url), journal)
    catalog.watch()

    def run(meanwhile=lambda: None):
        catalog.watch()
        journal.flush()
        server.client.execute_command("DEBUG", "RELOAD", "NOSAVE")
        meanwhile()
        return (
            catalog if "same" in request.param else RecoveringCatalog(Experiments(server.url), Journal(kafka))
        ).entries()

    return run
