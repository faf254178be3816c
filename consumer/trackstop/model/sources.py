"""Which conversions a metric takes, for whom, and with what value.

A conversion becomes one conversion for each of its sources, named by the source's key. The fold and the SQL
count those as they count any event, and know nothing of properties.
"""

import json
from collections.abc import Iterable
from functools import lru_cache

from trackstop.model.events import Conversion, Rejected
from trackstop_allocator.common import fields
from trackstop_allocator.common.conditions import load_condition, value_at

_reader_of = lru_cache(maxsize=4_096)(value_at)


class Source:
    """Made by `source_of`. See `Metric` for the arguments."""

    def __init__(self, name: str, where: str | None, summed: str | None, unit: str | None) -> None:
        self.name, self.summed, self.unit = name, summed, unit
        self.condition = load_condition(where) if where else None
        self.is_plain = not (where or summed or unit)
        whole = json.dumps([name, where, summed, unit]).ljust(fields.MAX_NAME_LENGTH + 1)
        self.key = name if self.is_plain else whole
        """Its hash is stored. Unless it is the event's name, it is too long to be any event's."""
        filtered = [".".join(path) for path in self.condition.paths] if self.condition else []
        self._reads_value = "value" in filtered
        self.properties = tuple(filter(None, (*(each for each in filtered if each != "value"), summed, unit)))
        """The dotted names of those that it reads."""

    @property
    def description(self) -> str:
        """Of one of its events, such as "'purchase' event that matches the filter"."""
        traits = ["matches the filter"] if self.condition else []
        traits += [f"has {name!r}" for name in (self.unit, self.summed) if name]
        return f"{self.name!r} event" + (f" that {' and '.join(traits)}" if traits else "")

    def matches(self, conversion: Conversion) -> bool:
        if self.condition is None:
            return True
        if self._reads_value:
            return self.condition.matches({**(conversion.properties or {}), "value": conversion.value})
        return self.condition.matches(conversion.properties)

    def take(self, conversion: Conversion) -> Conversion | None:
        """The conversion as this source counts it, if it does. Raises Rejected for an unusable account."""
        if self.is_plain and conversion.metric:
            return conversion
        if not self.matches(conversion):
            return None
        user, other, had_placeholder = conversion.user, conversion.anonymous_id, conversion.had_placeholder
        if self.unit:
            if (account := account_of(conversion, self.unit)) is None:
                return None
            user, other, had_placeholder = account, None, False
        ts, value, problem, id_ = conversion.ts, conversion.value, conversion.value_problem, conversion.id
        if self.summed:
            amount, value, problem = property_of(conversion, self.summed), 0.0, None
            if (type(amount) is float or type(amount) is int) and abs(amount) <= fields.MAX_VALUE:
                value = amount + 0.0
            elif amount is not None:
                try:
                    value = fields.read_value(f"the property {self.summed!r}", amount)
                except Rejected as rejection:
                    problem = str(rejection)
            if id_ is None:  # Two items at one instant are no repeats if either number differs.
                id_ = f"at {ts} for {conversion.value + 0.0} and {value}"
        experiment, currency = conversion.experiment, conversion.currency
        return Conversion(
            user, ts, self.key, experiment, value, id_, other, currency, problem, had_placeholder
        )


source_of = lru_cache(maxsize=4_096)(Source)


def expand(conversion: Conversion, sources: Iterable[Source]) -> list[Conversion | Rejected]:
    """What each of these sources of its event makes of it, with the source's key as `metric`."""
    parts: list[Conversion | Rejected] = []
    for source in sources:
        try:
            if part := source.take(conversion):
                parts.append(part)
        except Rejected as rejection:
            rejection.experiment, rejection.metric = conversion.experiment, source.key
            parts.append(rejection.with_traceback(None))
    return parts


def property_of(conversion: Conversion, name: str) -> object:
    """None if it is absent, null or empty."""
    found = _reader_of(name)(conversion.properties)
    return None if found == "" else found


def account_of(conversion: Conversion, unit: str) -> str | None:
    """Raises Rejected for what is no id."""
    if (found := property_of(conversion, unit)) is None:
        return None
    label = f"the property {unit!r}"
    if fields.is_placeholder(account := fields.read_id(label, found)):
        raise Rejected("placeholder_id", f"{label} is {fields.quote(account)}, which stands for a missing id")
    return account
