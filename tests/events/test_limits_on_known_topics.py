"""A topic that the decoder knows takes the shortcut first, and the limits hold there too."""

import pytest

from tests.events.records import EXPOSURE, decode, rejection, written
from trackstop.model import limits
from trackstop_allocator.common.settings import EXPOSURES_TOPIC


@pytest.mark.parametrize(
    "pad",
    [f'"{"x" * limits.MAX_RECORD_BYTES}"', "[" * limits.MAX_NESTING + "]" * limits.MAX_NESTING],
    ids=["size", "nesting"],
)
def test_an_ordinary_event_past_a_limit_is_rejected(pad):
    assert decode(written(EXPOSURE, "pad", "[]"), topic=EXPOSURES_TOPIC).user == "u1"
    assert rejection(written(EXPOSURE, "pad", pad), topic=EXPOSURES_TOPIC).reason == "too_large"
