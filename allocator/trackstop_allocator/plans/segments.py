"""Finds the segment that a caller means."""

from collections import Counter

from trackstop_allocator.common.fields import loosely
from trackstop_allocator.plans.plan import Plan


class SegmentIndex:
    """Matches names as the consumer does: exactly, then `loosely`, then the default."""

    def __init__(self, plan: Plan) -> None:
        self._exact = {name: index for index, name in enumerate(plan.segments)}
        spellings = [loosely(name) for name in plan.segments]
        uses = Counter(spellings)
        self._loose = {spelling: index for index, spelling in enumerate(spellings) if uses[spelling] == 1}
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
        return self._loose.get(loosely(segment), self._default) if found is None else found
