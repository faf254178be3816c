"""Counts one experiment from the start of the topics, outside the consumer group."""

from collections import Counter
from collections.abc import Callable, Collection
from contextlib import closing

from trackstop.clock import Clock
from trackstop.events.decoding import Decoder
from trackstop.ingest.pipeline import Pipeline
from trackstop.kafka.partition_ends import Partition
from trackstop.kafka.topics import read_to_end
from trackstop.store import tallies
from trackstop.store.database import Database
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
    entries = {entry.name: entry}
    notes: Counter[str] = Counter()
    with closing(Writer(database)) as writer:
        pipeline = Pipeline(writer, decoder, lambda: entries, clock, private=True)
        pipeline.read("", ())  # Installs the tally, even if the topics are empty.
        for first_pass in (True, False):
            for records in read_to_end(settings, partitions):
                read = pipeline.read("", records)
                if first_pass:
                    notes.update({kind: len(offsets) for (_, kind), offsets in read.notes.items()})
                # Advancing by nothing keeps the writer's place on shards that get nothing for a while.
                pipeline.fold({}, only=("exposures", "lookups", "links") if first_pass else ("conversions",))
                tallies.keep_rebuilding(database, entry.tally.id)
                progress(len(records))
        pipeline.drain()
        tallies.seal(database, entry.tally.id, notes)
        writer.resume()  # Fails if a shard lost any of the above before its seal.
