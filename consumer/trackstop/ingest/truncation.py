"""Finds where a partition's log no longer holds the records that were read from it.

After an unclean election, the new leader writes other records at offsets that were already read. They carry a
later leader epoch than any record read so far, which is how they are told apart.
"""

from collections.abc import Mapping
from contextlib import closing

from trackstop.kafka import clients
from trackstop.kafka.partition import Partition
from trackstop.kafka.partition_ends import known_epoch
from trackstop.kafka.scanning import partition_of, read_between
from trackstop.store.writer import Progress
from trackstop_allocator.common.kafka_settings import KafkaSettings

_FIRST_LOOK_BACK = 64
_LOOK_BACK_GROWTH = 16


def find_truncations(
    settings: KafkaSettings,
    reached: Mapping[Partition, Progress],
    *,
    beginnings: Mapping[Partition, int],
    ends: Mapping[Partition, int],
) -> dict[Partition, int]:
    """The offset to go back to in each partition that was truncated. Blocks, and raises UnavailableError."""
    stops = {partition: min(progress.offset, ends[partition]) for partition, progress in reached.items()}
    truncated = {partition for partition, progress in reached.items() if ends[partition] < progress.offset}
    intact_until = {partition: min(beginnings[partition], stop) for partition, stop in stops.items()}
    unsure = {partition for partition, stop in stops.items() if beginnings[partition] < stop}
    look_back = _FIRST_LOOK_BACK
    while unsure:
        starts = {partition: max(beginnings[partition], stops[partition] - look_back) for partition in unsure}
        with closing(read_between(settings, starts, stops, patience=2 * clients.TIMEOUT)) as batches:
            for record in (record for records in batches for record in records):
                partition, offset = partition_of(record), record.offset() or 0
                if offset >= stops[partition]:
                    continue
                if known_epoch(record.leader_epoch()) > reached[partition].leader_epoch:
                    truncated.add(partition)
                else:
                    intact_until[partition] = offset + 1
                    unsure.discard(partition)
        unsure = {partition for partition in unsure if starts[partition] > beginnings[partition]}
        look_back *= _LOOK_BACK_GROWTH
    return {partition: intact_until[partition] for partition in truncated}
