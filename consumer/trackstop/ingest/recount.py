"""Counts one experiment from the start of the topics, outside the consumer group."""

from collections import Counter
from collections.abc import Callable, Collection
from contextlib import closing

from trackstop.clock import Clock
from trackstop.events.decoding import Decoder
from trackstop.ingest.reading import read_records
from trackstop.kafka.partition_ends import Partition
from trackstop.kafka.topics import read_to_end
from trackstop.store import tallies
from trackstop.store.batch import Batch
from trackstop.store.database import Database
from trackstop.store.operations import Encoder
from trackstop.store.stored_experiment import StoredExperiment
from trackstop.store.writer import Writer
from trackstop_allocator.common.kafka_settings import KafkaSettings


def recount(
    entry: StoredExperiment,
    *,
    settings: KafkaSettings,
    partitions: Collection[Partition],
    decoder: Decoder,
    database: Database,
    clock: Clock,
    progress: Callable[[int], None],
) -> None:
    """Fill `entry.tally` and seal it. Blocks until every partition has been read to its end, twice.

    The consumers' watermark is already past most of these events, so a conversion read before its exposure
    could expire. Hence the first pass takes exposures and links, and the second takes conversions.
    """
    encoder = Encoder([entry], private=True)
    notes: Counter[str] = Counter()
    with closing(Writer(database)) as writer:
        writer.install(encoder.specs())
        for first_pass in (True, False):
            for records in read_to_end(settings, partitions):
                encoder.now, batch = clock(), Batch(database.shards)
                read = read_records(records, decoder, encoder, batch)
                if first_pass:
                    notes.update({kind: len(offsets) for (_, kind), offsets in read.notes.items()})
                batch.keep_only(("exposures", "lookups", "links") if first_pass else ("conversions",))
                writer.wait()
                writer.advance({})  # Keeps the writer's place on shards that get nothing for a while.
                writer.fold(batch)
                tallies.keep_rebuilding(database, entry.tally.id)
                progress(len(records))
        writer.wait()
        tallies.seal(database, entry.tally.id, notes)
        writer.resume()  # Fails if a shard lost any of the above before its seal.
