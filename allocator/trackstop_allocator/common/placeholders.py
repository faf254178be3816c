"""Placeholders: the texts that software writes where an id is missing. Whole numbers are real ids."""

from collections.abc import Iterable

_LANGUAGES = (
    *("undefined", "null", "none", "nil", "nan", "undef", "nothing", "missing", "true", "false"),
    *("[object object]", "[object null]", "[object undefined]", "[object promise]", "{}", "[]"),
    *("(null)", "<null>", "<nil>", "%!s(<nil>)", "<none>", "(none)", "<undefined>", "nullptr"),
    *("optional.empty", "optional(nil)", "optional[null]", "system.dbnull", "dbnull", "nsnull"),
    "<no value>",
)
_TABLES_AND_LOGS = ("na", "n/a", "<na>", "#n/a", "nat", "\\n", "-", "(not set)", "not set", "(empty)")
_SDKS = (
    *("anonymous", "anonymoususer", "guest", "unknown", "<unknown>", "(unknown)", "not_authenticated"),
    *("distinct_id", "distinctid", "user_id", "userid", "anonymous_id", "anonymousid", "device_id"),
    "$posthog_cookieless",
)
_DEVICES = (
    "00000000-0000-0000-0000-000000000000",  # The advertising id of someone who declined tracking.
    "{00000000-0000-0000-0000-000000000000}",
    "00000000000000000000000000000000",
    "0000-0000",
    "000000000000000",  # An Android emulator's IMEI.
    "9774d56d682e549c",  # The ANDROID_ID that many early devices share.
    "02:00:00:00:00:00",  # The MAC address that iOS and Android give to every app.
    "00:00:00:00:00:00",
)

DEFAULT_PLACEHOLDERS = (*_LANGUAGES, *_TABLES_AND_LOGS, *_SDKS, *_DEVICES)


def spellings(placeholders: Iterable[str]) -> frozenset[str]:
    """What `is_placeholder` looks up: each text in lower case, bare and in quotes, and the empty text."""
    bare = {"", *(text.strip().lower() for text in placeholders)}
    return frozenset(f"{mark}{text}{mark}" for text in bare for mark in ("", '"', "'"))


PLACEHOLDERS = spellings(DEFAULT_PLACEHOLDERS)


def is_placeholder(text: str, placeholders: frozenset[str] = PLACEHOLDERS) -> bool:
    """Letter case and surrounding white space do not matter. `placeholders` comes from `spellings`."""
    return text.strip().lower() in placeholders
