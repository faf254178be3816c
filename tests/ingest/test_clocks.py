import pytest
from structlog.testing import capture_logs

from trackstop.ingest.clocks import Clocks
from trackstop.model.units import SECOND
from trackstop_allocator.errors import UnavailableError

START = 1_796_000_000 * SECOND


class World:
    def __init__(self, *, own_error=0, redis_error=0):
        self.elapsed, self.reply_takes, self.redis_is_away = 0, 0, False
        self.own_error, self.redis_error = own_error, redis_error
        self.clocks = Clocks(lambda: self.now + self.own_error * SECOND, self.ask, lambda: 50 + self.elapsed)

    @property
    def now(self):
        return START + self.elapsed * SECOND

    def ask(self):
        if self.redis_is_away:
            raise UnavailableError("away")
        answer = None if self.redis_error is None else self.now + self.redis_error * SECOND
        self.elapsed += self.reply_takes
        return answer

    def errors(self):
        return (self.clocks.earlier() - self.now) / SECOND, (self.clocks.later() - self.now) / SECOND


@pytest.mark.parametrize("wrong", ["own_error", "redis_error"])
@pytest.mark.parametrize(("error", "bounds"), [(60, (0, 60)), (-60, (-60, 0))])
def test_the_true_time_lies_between_the_two_and_the_log_says_so(wrong, error, bounds):
    with capture_logs() as logs:
        world = World(**{wrong: error})
    world.elapsed += 7
    assert world.errors() == bounds
    is_ahead = (error > 0) == (wrong == "own_error")
    assert [(line["here"], line["seconds"]) for line in logs] == [("ahead" if is_ahead else "behind", 60)]


def test_a_jump_is_caught_while_redis_is_away():
    world = World()
    world.redis_is_away, world.elapsed, world.own_error = True, 100, 60
    with pytest.raises(UnavailableError):
        world.clocks.refresh()
    assert world.errors() == (0, 60)


def test_a_slow_reply_only_delays_the_watermark_and_is_no_skew():
    world = World()
    world.reply_takes = 9
    with capture_logs() as logs:
        world.clocks.refresh()
    assert (world.errors(), logs) == ((-9, 0), [])
    world.reply_takes = 0
    world.clocks.refresh()
    assert world.errors() == (0, 0)


def test_a_redis_that_will_not_tell_leaves_the_own_clock():
    assert World(own_error=5, redis_error=None).errors() == (5, 5)
