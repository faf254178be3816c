import pytest

from tests.web.examples import FedExperiments
from trackstop.service.health import Health
from trackstop.web.server import serve


@pytest.fixture
def experiments(redis_url):
    experiments = FedExperiments(redis_url)
    yield experiments
    experiments.close()


@pytest.fixture
def url(experiments):
    """A consumer's API, whose token is `secret`."""
    with serve(experiments, Health(), host="127.0.0.1", port=0, token="secret") as url:
        yield url
