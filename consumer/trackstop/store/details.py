"""A tally's counters beside its rows, by name. `details` in rules.lua and `outcomes` in rules.lua write most of them.

| name | counts |
| the keys of `Conversions` | the goal's conversions |
| `currency:INDEX:CODE` | the conversions in that currency which the metric has summed |
| `gap:STEP`, and `FIELD:KEY` for the other fields of `JoinClues` | the clues |
| `late_users`, `late_by:N` | late first exposures; whether one that lost conversions was up to 2^N s late |
| `busy_ids` | the users who were exposed under more than BUSY_IDS anonymous ids |
| `format_2` | 1 on each shard where the tally was counted by format 2 from its start |
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from trackstop.model.join_clues import JoinClues
from trackstop.model.report import Conversions
from trackstop.model.units import SECOND, Micros

_SAMPLED = ("exposure_ids", "conversion_ids", "conversion_times")


class Details:
    def __init__(self, shards: Iterable[Sequence[bytes]]) -> None:
        """From each shard's names and values, in turn."""
        self._numbers: Counter[str] = Counter()
        for pairs in shards:
            for name, number in zip(pairs[::2], pairs[1::2], strict=True):
                self._numbers[name.decode()] += int(number)

    @property
    def shards_in_format_2(self) -> int:
        return self._numbers["format_2"]

    @property
    def late_users(self) -> int:
        return self._numbers["late_users"]

    @property
    def longest_delay(self) -> Micros:
        return SECOND << max(map(int, self._under("late_by:")), default=0)

    @property
    def busy_ids(self) -> int:
        return self._numbers["busy_ids"]

    def conversions(self) -> Conversions:
        return Conversions(**{fate: max(0, self._numbers[fate]) for fate in Conversions.__struct_fields__})

    def currencies(self, metric_index: int) -> tuple[str, ...]:
        return tuple(sorted(self._under(f"currency:{metric_index}:")))

    def clues(self) -> JoinClues:
        gaps = Counter({int(step): number for step, number in self._under("gap:").items()})
        return JoinClues(
            gaps=gaps, in_another_case=0, **{field: self._under(f"{field}:") for field in _SAMPLED}
        )

    def _under(self, prefix: str) -> Counter[str]:
        found = ((name, n) for name, n in self._numbers.items() if n > 0 and name.startswith(prefix))
        return Counter({name.removeprefix(prefix): number for name, number in found})


def of_samples(clues: JoinClues) -> Iterator[tuple[str, int]]:
    """The names and numbers to add to a tally's details."""
    for field in _SAMPLED:
        for key, number in getattr(clues, field).items():
            yield f"{field}:{key}", number
