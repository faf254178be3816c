"""A planner on a test's store, with no ingest beside it."""

from dataclasses import dataclass, field

from tests.store.harness import PARTITION
from trackstop.kafka.journal import Journal
from trackstop.service.health import Health
from trackstop.service.planning import Finishing, Planning
from trackstop.service.recovering_catalog import RecoveringCatalog


@dataclass
class Outside:
    """What Kafka says of its ends, and the monotonic time. The test sets both."""

    ends: dict | None = field(default_factory=lambda: {PARTITION: 0})
    seconds: float = 0.0


def planner_of(store, kafka, outside=None):
    outside = outside or Outside()
    finishing = Finishing(store.database, lambda _: outside.ends, lambda: outside.seconds)
    catalog = RecoveringCatalog(store.experiments, Journal(kafka))
    return Planning(store.experiments, catalog, Health(), finishing)
