from trackstop.ingest.offsets import Position
from trackstop.model.units import HOUR, SECOND
from trackstop.store.writer import Progress

NOW = 1_000 * HOUR
OLD = NOW - 5 * HOUR


def lagging():
    position = Position("events 0 id", 0, NOW)
    position.read(2, [OLD, OLD, OLD], NOW)
    return position


def test_one_wild_time_does_not_move_event_time():
    position = lagging()
    for offset, time in enumerate([NOW, OLD + 1, OLD + 2], 3):
        position.read(offset, [time], NOW)
    assert position.progress == Progress(6, OLD + 2)


def test_a_first_event_alone_does_not_set_event_time():
    position = Position("events 0 id", 0, NOW)
    position.read(0, [NOW], NOW)
    assert position.progress.time == 0


def test_event_time_is_never_ahead_of_the_clock():
    position = lagging()
    position.read(9, [NOW + HOUR] * 7, NOW)
    assert position.progress.time == NOW


def test_an_idle_partition_at_its_end_follows_the_clock():
    position = lagging()
    position.reach_end(3, NOW)
    position.compare(3, NOW + SECOND // 2)
    assert position.progress.time == OLD
    position.compare(3, NOW + SECOND)
    assert position.progress.time == NOW + SECOND


def test_a_silent_partition_with_unread_records_holds():
    position = lagging()
    position.reach_end(3, NOW)
    position.compare(4, NOW + HOUR)
    assert position.progress.time == OLD


def test_records_with_no_time_hold_only_while_the_partition_lags():
    position = lagging()
    position.reach_end(3, NOW)
    position.read(50, [], NOW + HOUR)
    position.compare(0, NOW + HOUR)
    assert position.progress.time == OLD
    position.reach_end(51, NOW + HOUR)
    position.compare(51, NOW + HOUR)
    assert position.progress.time == NOW + HOUR
