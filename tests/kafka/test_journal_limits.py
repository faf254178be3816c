"""An experiment at every limit at once is journalled and restored, though no record could hold it."""

from contextlib import closing
from random import Random

import pytest
from msgspec.structs import replace

from tests.kafka.test_journal import STORE, compacted, entry, wait_until_sent, write
from tests.store.harness import START, Store, experiment
from tests.support.redis_servers import RedisServer
from tests.support.topics import read_topic
from tests.support.waiting import wait_for
from trackstop.kafka.journal import Journal
from trackstop.kafka.journal_pages import JournalIndex
from trackstop.model import limits
from trackstop.model.events import Exposure
from trackstop.planner.history import Look
from trackstop.service.experiments import Experiments
from trackstop.service.recovering_catalog import RecoveringCatalog
from trackstop.store.catalog import with_epochs


def noise(seed, length):
    """Text that hardly compresses, of three bytes a character."""
    return "".join(map(chr, Random(seed).choices(range(0x4E00, 0x9FA0), k=length)))


def names(kind, number, length=limits.MAX_NAME_LENGTH):
    return [noise(f"{kind} {index}", length) for index in range(number)]


def largest_experiment():
    arms = names("arm", limits.MAX_ARMS)
    users = names("user", limits.MAX_OVERRIDES, limits.MAX_ID_LENGTH)
    return experiment(
        description=noise("description", limits.MAX_DESCRIPTION_LENGTH),
        arms=arms,
        segments={name: {} for name in names("segment", limits.MAX_CELLS // limits.MAX_ARMS)},
        metrics={
            f"m{index}": {"name": name} for index, name in enumerate(names("m", limits.MAX_METRICS - 1))
        },
        overrides=dict.fromkeys(users, arms[1]),
        values={arm: noise(arm, (limits.MAX_FLAG_VALUE_BYTES - 2) // 3) for arm in arms},
    )


def large(revision):
    """Its page takes three records, and so does its last epoch."""
    plain, text = entry(revision, 3), noise(revision, 900_000)
    *earlier, last = plain.history.epochs
    last = replace(last, looks=(Look(arm=1, label=text, information=1, score=1, size=1),))
    return with_epochs(replace(plain, history=replace(plain.history, serve=text)), (*earlier, last))


def entries_in(records):
    return JournalIndex(records, "journal").contents(STORE).entries


def test_a_stop_at_the_limits_is_restored_into_a_new_redis(redis_url, any_kafka):
    subject, journal = largest_experiment(), Journal(any_kafka)
    with Store(redis_url) as store:
        catalog = RecoveringCatalog(store.experiments, journal)
        store.apply(subject)
        catalog.watch()
        store.fold(*(Exposure("test", arm, arm, START, subject.segment_names[0]) for arm in subject.arms))
        stopped = store.experiments.stop("test", serve=subject.arms[1], by="test")
        assert len(stopped.final_report.cells) == limits.MAX_CELLS
        for _ in range(2):  # The first may find no room.
            catalog.watch()
            wait_until_sent(journal)
        assert journal.problem() is None
    with RedisServer() as new, closing(Experiments(f"{new.url}?socket_timeout=120")) as experiments:
        restored = RecoveringCatalog(experiments, Journal(any_kafka), restore=True).entries()
    assert restored["test"].history == stopped


@pytest.mark.parametrize(
    "longest",
    [
        pytest.param(lambda: entry(1, limits.MAX_EPOCH), id="the most epochs"),
        pytest.param(lambda: entry(1, 300, weights=((1 / 3,) * 50,) * 100), id="the largest epochs"),
    ],
)
def test_a_long_history_is_queued_bit_by_bit(kafka, longest):
    longest, journal, queued = longest(), write(kafka), []

    def is_written():
        journal.write([longest])
        queued.append(journal._queued_bytes)
        wait_until_sent(journal)
        return not queued[-1]

    wait_for(is_written, "the whole history")
    assert 0 < max(queued) < 9_000_000
    assert Journal(kafka).read(STORE).entries == [longest]


def test_only_the_last_values_pieces_stay_whichever_consumer_wrote_the_others(kafka):
    wait_until_sent(write(kafka, large(1)))
    journal = Journal(kafka)
    assert journal.read(STORE).entries == [large(1)]
    for each in (large(2), large(3)):
        journal.write([each])
        wait_until_sent(journal)
    records = compacted(kafka, journal)
    assert entries_in(records) == [large(3)]
    assert sum(b"+" in record.key() for record in records) == 6
    journal.write([entry(4, 3)])
    records = compacted(kafka, journal)
    assert entries_in(records) == [entry(4, 3)]
    assert not any(b"+" in record.key() for record in records)


def test_a_consumer_that_dies_at_any_record_leaves_a_whole_page_after_compaction(kafka):
    old, new = (with_epochs(large(revision), entry(1, 3).history.epochs) for revision in (1, 2))
    journal = write(kafka, old)
    wait_until_sent(journal)
    written = len(read_topic(kafka, kafka.journal_topic))
    journal.write([new])
    wait_until_sent(journal)
    records, found = read_topic(kafka, kafka.journal_topic), []
    for end in range(written, len(records) + 1):
        last = {record.key(): record for record in records[:end]}
        found += entries_in(sorted(last.values(), key=lambda record: record.offset()))
    assert found == [old] * 3 + [new] * 4


def test_a_consumer_that_is_behind_cannot_undo_a_large_page(kafka):
    old, new = (with_epochs(large(revision), entry(1, 3).history.epochs) for revision in (1, 2))
    wait_until_sent(write(kafka, new))
    assert entries_in(compacted(kafka, write(kafka, old))) == [new]


def test_a_deletion_leaves_no_piece_behind(kafka):
    journal = write(kafka, large(1))
    journal.note_deletion(large(1))
    journal.write([])
    assert {record.key() for record in compacted(kafka, journal)} == {b"abc", b"abc/7"}
