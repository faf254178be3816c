"""Finds the segment that a caller means."""

from collections import Counter

from trackstop_allocator.plans.plan import Plan


class SegmentIndex:
    """Matches names as the consumer does: exactly, then but for case and spaces, then the default."""

    def __init__(self, plan: Plan) -> None:
        self._exact = {name: index for index, name in enumerate(plan.segments)}
        spellings = Counter(map(_loosely, plan.segments))
        self._loose = {_loosely(n): i for n, i in self._exact.items() if spellings[_loosely(n)] == 1}
        self._default = None if plan.default_segment is None else self._exact.get(plan.default_segment)

    def find(self, segment: object) -> int | None:
        """The segment's index, which is 0 in a plan without segments. None if nothing matches."""
        if not self._exact:
            return 0
        if isinstance(segment, int):
            segment = str(segment).lower()  # As events spell numbers and booleans.
        if not isinstance(segment, str):
            return self._default
        found = self._exact.get(segment)
        return self._loose.get(_loosely(segment), self._default) if found is None else found


def _loosely(name: str) -> str:
    return " ".join(name.casefold().split())
