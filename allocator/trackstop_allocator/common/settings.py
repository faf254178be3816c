"""What the sidecar and the consumer must agree on: addresses, the namespace, and how to reach Kafka."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from trackstop_allocator.errors import InvalidInputError

DEADLINE = 0.1
"""Seconds that an answer may wait for Redis."""
CACHE_SIZE = 500_000
"""Assignments that one process remembers, at 16 bytes each."""


DEFAULT_NAMESPACE = "trackstop"
NAMESPACE_VARIABLE = "TRACKSTOP_NAMESPACE"

_VALID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def read_namespace(given: str | None = None) -> str:
    """`given`, or else the variable, or else the default. Raises InvalidInputError."""
    namespace = (os.environ.get(NAMESPACE_VARIABLE) or DEFAULT_NAMESPACE) if given is None else given
    if not isinstance(namespace, str) or not _VALID.fullmatch(namespace):
        raise InvalidInputError(
            "a namespace has 1 to 64 ASCII letters, digits, dots, dashes or underscores, and starts with a "
            f"letter or a digit, unlike {namespace!r}"
        )
    return namespace


MSK_MECHANISM = "AWS_MSK_IAM"
"""The value of `sasl.mechanism` that asks for MSK's IAM login, as in Amazon's Java client."""

_MECHANISM_KEYS = ("sasl.mechanism", "sasl.mechanisms")
_REGION_IN_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")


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


def with_msk_iam(config: dict[str, Any]) -> dict[str, Any]:
    """The same librdkafka configuration, with Amazon's signer put in if it asks for MSK_MECHANISM.

    Amazon MSK's IAM login needs a token callback, which no librdkafka setting can give.
    Raises InvalidInputError if the signer is not installed, or the region is unknown.
    """
    if all(str(config.get(key)).upper() != MSK_MECHANISM for key in _MECHANISM_KEYS):
        return config
    others = {key: value for key, value in config.items() if key not in _MECHANISM_KEYS}
    login = {
        "sasl.mechanism": "OAUTHBEARER",
        "oauth_cb": _msk_signer(_msk_region(config["bootstrap.servers"])),
    }
    return {"security.protocol": "SASL_SSL", **others, **login}


def _msk_region(brokers: str) -> str:
    """The brokers' own region comes first, since a client may run in another."""
    if named := _REGION_IN_HOST.search(brokers):
        return named[1]
    if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        return region
    raise InvalidInputError(f"{MSK_MECHANISM} needs the cluster's region: set AWS_REGION")


def _msk_signer(region: str) -> Callable[[str], tuple[str, float]]:
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        from botocore.exceptions import BotoCoreError, ClientError
    except ImportError:
        raise InvalidInputError(f"{MSK_MECHANISM} needs Amazon's signer: install trackstop[msk]") from None

    def sign(_config: str) -> tuple[str, float]:
        """A token, and the second when it expires."""
        try:
            token, expires_ms = MSKAuthTokenProvider.generate_auth_token(region)
        except (AttributeError, ValueError):  # The signer's ways of finding no credentials.
            raise InvalidInputError(f"{MSK_MECHANISM} found no AWS credentials") from None
        except (BotoCoreError, ClientError) as error:
            raise InvalidInputError(f"{MSK_MECHANISM} got no AWS credentials: {error}") from None
        return token, expires_ms / 1_000

    sign("")  # The client would turn a failure in its callback into a timeout with no cause.
    return sign
