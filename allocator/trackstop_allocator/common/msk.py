"""Amazon MSK's IAM login, which needs a token callback that no librdkafka setting can give."""

import os
import re
from collections.abc import Callable
from typing import Any

from trackstop_allocator.errors import InvalidInputError

MSK_MECHANISM = "AWS_MSK_IAM"
"""The value of `sasl.mechanism` that asks for it, as in Amazon's Java client."""

_MECHANISM_KEYS = ("sasl.mechanism", "sasl.mechanisms")
_REGION_IN_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")


def with_msk_iam(config: dict[str, Any]) -> dict[str, Any]:
    """The same librdkafka configuration, with Amazon's signer put in if it asks for MSK_MECHANISM.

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
