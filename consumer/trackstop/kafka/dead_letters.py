"""Sends records that cannot be used to the dead-letter topic, with the reason."""

import structlog
from confluent_kafka import KafkaException, Message

from trackstop.kafka import clients
from trackstop.model.events import Rejected
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.common.logs import Throttle

log = structlog.get_logger()

_FLUSH_SECONDS = 2.0
_MAX_MESSAGE_CHARACTERS = 500
_KEPT_BYTES = 10_000
"""Of a record that is too large for the dead-letter topic. Its headers say where the whole one is."""
_MAX_SENT_BYTES = 20_000_000


class DeadLetters:
    """A letter may be sent twice after a crash. A topic that fails never holds up counting."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._producer = clients.make_producer(settings, {"message.max.bytes": _MAX_SENT_BYTES})
        self._throttle = Throttle()
        self._failing = False

    def send(self, record: Message, rejected: Rejected) -> None:
        cause = str(rejected)[:_MAX_MESSAGE_CHARACTERS].encode(errors="replace").decode()
        source = {"topic": record.topic(), "partition": record.partition(), "offset": record.offset()}
        if records := self._throttle.admit(rejected.reason):
            log.warning("records rejected", reason=rejected.reason, records=records, cause=cause, **source)
        notes = {"reason": rejected.reason, "message": cause, **source}
        self._produce(
            record, [(f"trackstop-{key}", str(note).encode()) for key, note in notes.items()], whole=True
        )

    def flush(self) -> None:
        """Call it before the offsets are stored. It blocks briefly, and not at all while the topic fails."""
        if len(self._producer):
            self._failing = self._producer.flush(0 if self._failing else _FLUSH_SECONDS) > 0

    def close(self) -> None:
        if records := self._producer.flush(_FLUSH_SECONDS):
            log.error("dead letters not delivered", records=records, cause="the consumer is stopping")

    def _produce(self, record: Message, notes: list[tuple[str, bytes]], *, whole: bool) -> None:
        def failed(error: object, _: object = None) -> None:
            if error is None:
                return
            if whole:
                self._produce(record, [*notes, ("trackstop-truncated", b"true")], whole=False)
            elif records := self._throttle.admit("undelivered"):
                cause = clients.explain(self._settings, error)
                where = {"topic": record.topic(), "partition": record.partition(), "offset": record.offset()}
                log.error("dead letters not delivered", records=records, cause=cause, **where)

        value = record.value()
        try:
            self._producer.produce(
                self._settings.dead_letters_topic,
                value=value if whole or value is None else value[:_KEPT_BYTES],
                key=record.key() if whole else None,
                headers=[*(_own_headers(record) if whole else ()), *notes],
                timestamp=max(0, record.timestamp()[1]) if whole else 0,
                on_delivery=failed,
            )
        except (KafkaException, BufferError) as error:
            failed(error)


def _own_headers(record: Message) -> list[tuple[str, str | bytes | None]]:
    """Without the notes of an earlier rejection, which a replayed letter may carry."""
    try:
        headers = record.headers() or []
    except (UnicodeDecodeError, SystemError):  # A header's name is not UTF-8.
        return []
    pairs = headers.items() if isinstance(headers, dict) else headers
    return [(name, value) for name, value in pairs if name and not name.startswith("trackstop-")]
