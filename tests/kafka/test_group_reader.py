import psutil
import pytest

from trackstop.kafka.group_reader import GroupReader
from trackstop_allocator.errors import UnavailableError


def test_a_child_that_dies_is_one_failed_request(kafka):
    reader, before = GroupReader(kafka), set(psutil.Process().children())
    assert reader.read().members == ()
    (child,) = set(psutil.Process().children()) - before
    child.kill()
    with pytest.raises(UnavailableError, match="the request for the group failed"):
        reader.read()
    assert reader.read().members == ()
