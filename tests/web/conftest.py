import pytest

from tests.web.examples import Api, FedDesk
from trackstop.service.health import Health
from trackstop.web.server import serve


@pytest.fixture
def desk(redis_url):
    desk = FedDesk(redis_url)
    yield desk
    desk.close()


@pytest.fixture
def health():
    return Health()


@pytest.fixture
def api(desk, health):
    with serve(desk, health, host="127.0.0.1", port=0, token=None) as url:
        yield Api(url)
