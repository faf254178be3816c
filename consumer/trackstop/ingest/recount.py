"""Counts one experiment from the start of the topics, outside the consumer group."""

from collections import Counter
from collections.abc import Callable, Collection
from contextlib import closing

from msgspec.structs import replace

from trackstop.clock import Clock
from trackstop.events.decoding import Decoder
from trackstop.kafka.partition_ends import Partition
from trackstop.kafka.topics import read_to_end
from trackstop.model.events import Exposure, Rejected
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
    # The tally is hidden until it is whole, so old exposures need not wait for their conversions.
    encoder = Encoder([replace(entry, tally=replace(entry.tally, started_at=0))], private=True)
    rejected: Counter[str] = Counter()
    with closing(Writer(database)) as writer:
        writer.install(encoder.specs())
        for first_pass in (True, False):
            for records in read_to_end(settings, partitions):
                encoder.now, batch = clock(), Batch(database.shards)
                for record in records:
                    try:
                        event = decoder.decode(record, encoder.now)
                        if isinstance(event, Exposure):
                            if first_pass:
                                encoder.exposure(event, batch)
                        elif event and (event.anonymous_id or not first_pass):
                            encoder.conversion(event, batch)
                    except Rejected as refusal:
                        if first_pass and refusal.experiment == entry.name:
                            rejected[refusal.reason] += 1
                writer.wait()
                writer.advance({})  # Keeps the writer's place on shards that get nothing for a while.
                writer.fold(batch)
                tallies.keep_rebuilding(database, entry.tally.id)
                progress(len(records))
        writer.wait()
        tallies.seal(database, entry.tally.id, rejected)
        writer.resume()  # Fails if a shard lost any of the above before its seal.
