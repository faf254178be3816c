"""Kafka records made in memory, and one call to read them."""

import json
from datetime import UTC, datetime

import pytest

from trackstop.events.decoding import Decoder
from trackstop.events.mapping import TopicMapping, parse_mapping
from trackstop.model.events import Rejected

TEN = int(datetime(2026, 12, 1, 10, tzinfo=UTC).timestamp()) * 1_000_000
RECORD_TIME = TEN + 60_000_000
NOW = TEN + 600_000_000
EXPOSURE = {
    "type": "exposure",
    "experiment": "copy",
    "user": "u1",
    "arm": "short",
    "ts": "2026-12-01T10:00:00Z",
}
CONVERSION = {"type": "conversion", "metric": "purchase", "user": "u1", "ts": "2026-12-01T10:00:00Z"}


class Record:
    def __init__(self, value, topic="events", headers=None):
        data = json.dumps(value).encode() if isinstance(value, dict) else value
        self.value, self.topic, self.headers = (lambda: data), (lambda: topic), (lambda: headers)

    def timestamp(self):
        return 1, RECORD_TIME // 1_000


def decoder_for(layout=None):
    return Decoder(parse_mapping({"topics": {"events": layout}}) if layout else TopicMapping())


def decode(value, layout=None, **record):
    return decoder_for(layout).read(Record(value, **record), NOW)


def rejection(value, layout=None, **record):
    with pytest.raises(Rejected) as caught:
        decode(value, layout, **record)
    return caught.value


def written(event, field, text):
    """The event with one field's JSON given letter for letter."""
    rest = json.dumps({name: value for name, value in event.items() if name != field})
    return f'{{"{field}": {text}, {rest[1:]}'.encode()
