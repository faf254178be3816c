"""Where Kafka is and how to talk to it, for the consumer, the commands and the allocator alike."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from trackstop_allocator.common.msk import with_msk_iam
from trackstop_allocator.common.namespace import DEFAULT_NAMESPACE
from trackstop_allocator.errors import InvalidInputError


class _DefaultName(str):
    """A topic or a group that nobody named, and which therefore follows the namespace."""


EXPOSURES_TOPIC: str = _DefaultName("trackstop.exposures")
CONVERSIONS_TOPIC: str = _DefaultName("trackstop.conversions")
DEAD_LETTERS_TOPIC: str = _DefaultName("trackstop.dead-letters")
JOURNAL_TOPIC: str = _DefaultName("trackstop.journal")

_VARIABLE_PREFIX = "TRACKSTOP_KAFKA_OPTION_"


@dataclass(frozen=True, kw_only=True)
class KafkaSettings:
    brokers: str
    options: Mapping[str, str] = field(default_factory=dict, repr=False)
    """librdkafka settings. They may hold secrets."""
    exposures_topic: str = EXPOSURES_TOPIC
    conversions_topic: str = CONVERSIONS_TOPIC
    dead_letters_topic: str = DEAD_LETTERS_TOPIC
    journal_topic: str = JOURNAL_TOPIC
    group: str = _DefaultName(DEFAULT_NAMESPACE)
    """The consumer group. Readers outside it name it too, so that one ACL covers all."""

    def client_config(self, defaults: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """A librdkafka configuration in which the operator's options win over `defaults`."""
        return with_msk_iam({"bootstrap.servers": self.brokers, **(defaults or {}), **self.options})

    def in_namespace(self, namespace: str) -> "KafkaSettings":
        """These settings, with each name that was left at its default moved into `namespace`."""
        moved: dict[str, Any] = {
            key: namespace + name.removeprefix(DEFAULT_NAMESPACE)
            for key, name in vars(self).items()
            if isinstance(name, _DefaultName)
        }
        return replace(self, **moved)


def read_options(pairs: Iterable[str] = ()) -> dict[str, str]:
    """librdkafka settings from the environment, then from `key=value` flags.

    TRACKSTOP_KAFKA_OPTION_SASL_PASSWORD sets sasl.password.
    """
    options = {
        name.removeprefix(_VARIABLE_PREFIX).lower().replace("_", "."): value
        for name, value in os.environ.items()
        if name.startswith(_VARIABLE_PREFIX)
    }
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InvalidInputError("--kafka-option takes key=value")  # The text may be a secret.
        options[key.strip()] = value
    return options
