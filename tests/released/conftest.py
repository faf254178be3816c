"""A test that takes `release` runs once for each release."""

import pytest

from tests.support.released import RELEASES, NoHistoryError, ReleasedTrackstop, install


@pytest.fixture(params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.fixture
def each_released(release, redis_url, kafka):
    """The command line of `release`, pointed at the same servers as `trackstop`."""
    try:
        install(release)
    except NoHistoryError as error:
        pytest.skip(str(error))
    with ReleasedTrackstop(release=release, redis_url=redis_url, kafka=kafka) as commands:
        yield commands
