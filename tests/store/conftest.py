import pytest

from tests.store.harness import Store


@pytest.fixture
def store(any_redis_url):
    with Store(any_redis_url) as opened:
        yield opened
