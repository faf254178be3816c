"""How two versions of an experiment differ, in the words of the experiment file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from trackstop.model.experiment import Experiment, Layer, Margin, Metric, Segment
from trackstop.model.units import format_duration, to_iso

_TABLES = ("metric", "guardrails", "metrics")
_DURATIONS = ("window", "lateness", "cycle")
_LONGEST_VALUE = 80
_MOST_OVERRIDES = 20


@dataclass(frozen=True, kw_only=True)
class Difference:
    table: str = ""
    """`metric`, `guardrails` or `metrics`. Empty for a key at the top of the file."""
    label: str = ""
    field: str = ""
    """Empty where a whole guardrail or secondary metric came or went."""
    old: object
    new: object

    @property
    def key(self) -> str:
        return ".".join(filter(None, (self.table, self.label, self.field)))

    def __str__(self) -> str:
        if not self.field:
            metric = self.old or self.new
            assert isinstance(metric, Metric)
            tolerance = f" (tolerance {_spell('', metric.tolerance)})" if metric.tolerance else ""
            return f"{self.key} {'removed' if self.old else 'added'}{tolerance}"
        if self.field == "overrides":
            return f"overrides ({_overrides(self.old, self.new)})"
        return f"{self.key} from {_spell(self.field, self.old)} to {_spell(self.field, self.new)}"


def differences(old: Experiment, new: Experiment) -> list[Difference]:
    found = [
        Difference(field=field, old=getattr(old, field), new=getattr(new, field))
        for field in Experiment.__struct_fields__
        if field not in _TABLES and getattr(old, field) != getattr(new, field)
    ]
    found += _of_metric("metric", old.metric, new.metric)
    for table in ("guardrails", "metrics"):
        before, after = ({metric.label: metric for metric in getattr(side, table)} for side in (old, new))
        for label in before | after:
            if label in before and label in after:
                found += _of_metric(table, before[label], after[label])
            else:
                found.append(
                    Difference(table=table, label=label, old=before.get(label), new=after.get(label))
                )
        if before == after and list(before) != list(after):
            found.append(Difference(field=table, old=tuple(before), new=tuple(after)))
    return found


def summary_of(found: Sequence[Difference]) -> str:
    """For the audit trail: every key, with the values of those that say who gets an arm or what ships."""
    audited = ("guardrails", "metrics", "overrides", "traffic", "layer")
    phrases = (str(one) if (one.table or one.field) in audited else one.key for one in found)
    return f"changed {', '.join(phrases)}"


def _of_metric(table: str, old: Metric, new: Metric) -> Iterator[Difference]:
    for field in Metric.__struct_fields__:
        before, after = getattr(old, field), getattr(new, field)
        if before != after and field != "goal_is_assumed":
            yield Difference(table=table, label=old.label, field=field, old=before, new=after)


def _overrides(old: object, new: object) -> str:
    assert isinstance(old, tuple) and isinstance(new, tuple)
    before, after = dict(old), dict(new)
    phrases = [
        f"{user} gets {after[user]}" if user in after else f"{user} removed"
        for user in before | after
        if before.get(user) != after.get(user)
    ]
    more = len(phrases) - _MOST_OVERRIDES
    return ", ".join(phrases[:_MOST_OVERRIDES]) + (f" and {more:,} more" if more > 0 else "")


def _spell(field: str, value: object) -> str:
    match value:
        case None:
            return "none"
        case bool():
            return str(value).lower()
        case int() if field in _DURATIONS:
            return format_duration(value)
        case int() if field == "deadline":
            return to_iso(value)
        case float():
            return f"{value * 100:g}%" if field == "traffic" else f"{value:g}"
        case Margin():
            return f"{value.size * 100:g}%" if value.relative else f"{value.size:g}"
        case Layer():
            return f"{value.name} [{value.start:g}, {value.end:g}]"
        case Segment():
            weights = {"share": value.share, "importance": value.importance}
            return " ".join([value.name, *(f"{key} {x:g}" for key, x in weights.items() if x is not None)])
        case tuple():
            text = f"[{', '.join(_spell('', item) for item in value)}]"
        case _:
            text = repr(value) if field == "description" else str(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"
