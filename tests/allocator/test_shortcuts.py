"""The allocator's shortcuts change no answer."""

import pytest

from tests.allocator.example_plans import gated, make_plan, visit
from trackstop_allocator import InvalidInputError
from trackstop_allocator.common.fields import MAX_NESTING
from trackstop_allocator.events import read_records
from trackstop_allocator.plans.plan import LayerRange
from trackstop_allocator.plans.route import Route
from trackstop_allocator.sticky import Cache


def test_a_remembered_user_outside_a_layers_new_range_is_left_out_too():
    route = Route(gated(make_plan(), layer=LayerRange(name="page", start=0, end=0.5)))
    crowd = [visit(str(number)) for number in range(100)]
    answers = [route.leave_out(visitor) for visitor in crowd]
    assert any(answers)
    assert [route.leave_out(visitor, True) for visitor in crowd] == answers


def test_a_key_that_lies_across_two_fields_of_the_cache_is_not_found():
    cache, key, packed = Cache(8), bytes(range(1, 9)), bytes(range(9, 16))
    cache.put(0, int.from_bytes(key), packed, confirmed=True)
    assert cache.get(0, int.from_bytes(key)) == (packed, True)
    assert cache.get(0, int.from_bytes(key[1:] + packed[:1])) == (None, False)


def test_an_ordinary_event_in_a_list_may_not_nest_too_deeply():
    def nested(depth):
        return b'[{"type": "conversion", "metric": "m", "user": "u", "x": %b}]' % (
            b"[" * depth + b"]" * depth
        )

    assert len(read_records(nested(MAX_NESTING - 1))) == 1
    with pytest.raises(InvalidInputError, match="event 0: it is nested"):
        read_records(nested(MAX_NESTING))
