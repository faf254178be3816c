"""Lines the stored offsets up with what Kafka still holds, and says so when events are gone."""

from collections.abc import Collection, Mapping

import structlog

from trackstop.kafka.partition_ends import Partition, PartitionEnds, PartitionEndsReader, topic_and_id
from trackstop.kafka.topics import first_record_time
from trackstop.model.units import Micros
from trackstop.store import partitions
from trackstop.store.database import Database
from trackstop.store.partitions import Loss
from trackstop.store.writer import Progress, Writer
from trackstop_allocator.common.kafka_settings import KafkaSettings

log = structlog.get_logger()


def reconcile(
    settings: KafkaSettings,
    ends_reader: PartitionEndsReader,
    survey: PartitionEnds,
    database: Database,
    writer: Writer,
    out_of_range: Collection[Partition],
    known_ends: Mapping[str, int],
) -> None:
    """After this, every partition's stored offset is one that Kafka can serve.

    `known_ends` has the last end that this consumer saw of each partition, also of those that are gone.
    """

    def lose(name: str, until: Micros, message: str) -> None:
        log.error("events lost", cause=message)
        partitions.record_loss(database, name, Loss(until, survey.at, message))

    ids = dict(map(topic_and_id, survey.names.values()))
    replaced = []
    for name, reached in partitions.stored(database).items():
        topic, topic_id = topic_and_id(name)
        if ids.get(topic, topic_id) != topic_id:
            replaced.append(name)
            if name not in known_ends or reached.offset < known_ends[name]:
                message = f"The topic {topic} was made anew, so its last events may never have been counted."
                lose(f"{topic} {topic_id}", survey.at, message)
    for topic in {topic_and_id(name)[0] for name in replaced}:
        log.warning("topic made anew", topic=topic)
    partitions.declare(database, survey.names.values(), replaced)

    # The beginnings come first: an offset that is below one afterwards was truly never reached.
    beginnings = ends_reader.beginnings(survey.names.keys())
    offsets = {name: reached.offset for name, reached in writer.resume().items()}
    for partition, name in survey.names.items():
        stored, beginning = offsets.get(name, 0), beginnings[partition]
        where = f"{partition.topic} partition {partition.number}"
        if stored < beginning:
            # On a first read, only experiments older than the oldest record can have lost anything.
            until = survey.at if stored else first_record_time(settings, *partition) or survey.at
            message = (
                f"Kafka deleted offsets {stored} to {beginning - 1} of {where} before they were counted."
            )
            lose(f"{name} {beginning}", until, message)
        elif partition in out_of_range and stored > survey.ends[partition]:
            log.warning("partition is shorter than its stored offset; reading it again", partition=where)
            writer.resume(restart=[name])
        else:
            continue
        writer.advance({name: Progress(beginning, 0)})
    writer.wait()
