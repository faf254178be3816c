import pytest

from tests.web.examples import Api, FedExperiments
from trackstop.service.health import Health
from trackstop.web.server import serve


@pytest.fixture
def experiments(redis_url):
    experiments = FedExperiments(f"{redis_url}?socket_timeout=120")  # A busy machine is no outage.
    yield experiments
    experiments.close()


@pytest.fixture
def health():
    return Health()


@pytest.fixture
def api(experiments, health, monkeypatch):
    monkeypatch.setattr("trackstop.web.metrics._REDIS_PATIENCE_SECONDS", 120)
    with serve(experiments, health, host="127.0.0.1", port=0, token=None) as url:
        yield Api(url)
