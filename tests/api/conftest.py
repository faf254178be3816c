import pytest

from tests.web.conftest import experiments as experiments
from trackstop.service.health import Health
from trackstop.web.server import serve


@pytest.fixture
def url(experiments):
    """A consumer's API, whose token is `secret`."""
    with serve(experiments, Health(), host="127.0.0.1", port=0, token="secret") as url:
        yield url
