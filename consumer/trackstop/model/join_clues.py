"""Clues to why conversions miss their exposures. They feed a warning alone, so they need not be exact."""

import re
from collections import Counter
from dataclasses import dataclass, field

from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import HOUR, Micros

GAP_STEP = HOUR // 4
"""Every time zone is a whole number of these from UTC."""
MAX_GAP_STEPS = 64

_FORMS = {
    "UUIDs": r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}",
    "UUIDs in braces": r"\{[0-9a-f-]{36}\}",
    "numbers with leading zeros": r"0\d+",
    "numbers": r"-?\d+",
    "numbers with a decimal point": r"-?\d+\.\d+(e\+?\d+)?",
    "hexadecimal": r"[0-9a-f]{16,}",
    "email addresses": r"[^@\s]+@[^@\s]+",
    "text in quotes or spaces": r"[\s\"'].*|.*[\s\"']",
    "UUIDs with a prefix": r".+[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}",
    "text": r".*",
}
_FORM_NAMES = {f"form{index}": name for index, name in enumerate(_FORMS)}
_FORM = re.compile(
    "|".join(f"(?P<{group}>{_FORMS[name]})" for group, name in _FORM_NAMES.items()),
    re.ASCII | re.IGNORECASE | re.DOTALL,
)
LETTER_CASES = ("lower-case", "upper-case", "mixed-case")
ANONYMOUS = "anonymous "
"""Comes before the form of an event's second id."""


@dataclass(kw_only=True)
class JoinClues:
    """All but `gaps` describe a sample of an experiment's exposures and of its goal's conversions."""

    exposure_ids: Counter[str] = field(default_factory=Counter)
    """By `id_form`."""
    conversion_ids: Counter[str] = field(default_factory=Counter)
    conversion_times: Counter[str] = field(default_factory=Counter)
    """By `time_form`."""
    gaps: Counter[int] = field(default_factory=Counter)
    """The goal's conversions that came before their user's exposure or after the window.

    They go by GAP_STEPs since the exposure, rounded down, and up to MAX_GAP_STEPS either way.
    """
    in_another_case: int = 0
    """The goal's conversions that only letter case keeps from a user. It takes the ids, which a file has."""

    def sample(self, event: Exposure | Conversion) -> None:
        forms = [id_form(event.user)]
        if event.anonymous_id:
            forms.append(ANONYMOUS + id_form(event.anonymous_id))
        if isinstance(event, Exposure):
            self.exposure_ids.update(forms)
        else:
            self.conversion_ids.update(forms)
            self.conversion_times[time_form(event.ts)] += 1


def id_form(text: str) -> str:
    """One of a few dozen descriptions, such as "upper-case UUIDs". It gives no id away."""
    match = _FORM.fullmatch(text)
    form = _FORM_NAMES[match.lastgroup] if match and match.lastgroup else "text"
    if text.lower() == text.upper():
        return form
    lower, upper, mixed = LETTER_CASES
    return f"{lower if text.islower() else upper if text.isupper() else mixed} {form}"


def time_form(ts: Micros) -> str:
    """The time of day in UTC, such as "00:00", if it could be some zone's midnight. Otherwise "other"."""
    if ts % GAP_STEP:
        return "other"
    hours, minutes = divmod(ts * 60 // HOUR % (24 * 60), 60)
    return f"{hours:02}:{minutes:02}"
