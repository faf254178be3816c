"""A history comes back whole from the journal, however its epochs were grouped into records."""

import pytest
from msgspec.structs import replace

from tests.store.harness import START, experiment
from tests.support.topics import read_topic
from trackstop.kafka.journal import Journal
from trackstop.kafka.journal_pages import JournalIndex
from trackstop.planner import lifecycle
from trackstop.store.catalog import with_epochs
from trackstop.store.stored_experiment import StoredExperiment, Tally

STORE = "abc"
FIRST = StoredExperiment(
    uid=7, history=lifecycle.start(experiment(), now=START, by="test"), tally=Tally.new(experiment(), START)
)


def entry(revision, epochs, **fields):
    made = tuple(replace(FIRST.history.epochs[0], number=number, **fields) for number in range(epochs))
    return replace(with_epochs(FIRST, made), revision=revision, stamp=str(revision))


def write(kafka, *entries):
    journal = Journal(kafka)
    journal.begin(STORE)
    for each in entries:
        journal.write([each])
    return journal


def compacted(kafka, journal):
    """The last record of each key, but for those that delete it."""
    wait_until_sent(journal)
    last = {record.key(): record for record in read_topic(kafka, kafka.journal_topic)}
    return sorted((record for record in last.values() if record.value()), key=lambda record: record.offset())


def wait_until_sent(journal):
    assert journal._producer.flush(60) == 0


@pytest.mark.parametrize(
    "entries",
    [
        pytest.param([entry(1, 50)], id="at once"),
        pytest.param([entry(1, 15), entry(2, 16), entry(3, 17), entry(4, 70)], id="growing"),
        pytest.param([entry(1, 50), entry(2, 20, users=1)], id="replaced by fewer"),
        pytest.param([entry(1, 15), entry(2, 40, users=1), entry(3, 5, users=2)], id="replaced twice"),
        pytest.param([entry(1, 40), entry(2, 40, weights=((1 / 3,) * 50,) * 80)], id="too large for a list"),
    ],
)
def test_the_last_history_is_read_back_after_compaction(kafka, entries):
    records = compacted(kafka, write(kafka, *entries))
    assert JournalIndex(records, kafka.journal_topic).contents(STORE).entries == entries[-1:]


def test_a_consumer_that_is_behind_cannot_overwrite_a_list_with_fewer_epochs(kafka):
    wait_until_sent(write(kafka, entry(2, 32)))
    wait_until_sent(write(kafka, entry(1, 17)))
    records = read_topic(kafka, kafka.journal_topic)
    assert JournalIndex(records, kafka.journal_topic).contents(STORE).entries == [entry(2, 32)]
    assert {b"abc/7/16", b"abc/7/16-31"} <= {record.key() for record in records}


def test_a_deletion_leaves_no_epoch_behind(kafka):
    journal = write(kafka, entry(1, 3), entry(2, 48))
    journal.note_deletion(entry(2, 48))
    journal.write([])
    assert {record.key() for record in compacted(kafka, journal)} == {b"abc", b"abc/7"}
