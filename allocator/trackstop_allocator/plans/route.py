"""What one plan says about a user. No I/O: the engine finds out whether the user is known.

Every answer outside the experiment gives an arm that does not depend on the user's draw. If it did, the arm
could affect who comes back to be enrolled, and the arms would start with different kinds of user.
"""

from collections import Counter

from trackstop_allocator.assignment import Assignment, Reason
from trackstop_allocator.common.keys import ASSIGNMENT, user_field
from trackstop_allocator.plans.draw import draw
from trackstop_allocator.plans.plan import Plan


class Route:
    __slots__ = ("_columns", "_loose", "_segments", "fixed", "plan", "salt")

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        name = plan.experiment.encode()
        self.salt = plan.uid.to_bytes(4) + len(name).to_bytes(4) + name
        """Makes draws and tokens differ between experiments, and between two lives of one name."""
        self._columns = tuple(zip(*plan.probabilities, strict=True)) if plan.probabilities else ()
        self._segments = {name: index for index, name in enumerate(plan.segments)}
        spellings = Counter(map(_loosely, plan.segments))
        self._loose = {_loosely(n): i for n, i in self._segments.items() if spellings[_loosely(n)] == 1}
        self.fixed = self._answer_for_everyone()

    def propose(self, user_hash: int, segment: object) -> bytes | None:
        """The packed assignment that this user gets if they are new. None if they cannot be enrolled."""
        if not self._columns:
            return None
        seed = self.salt + user_field(user_hash)
        shares = self.plan.segment_probabilities
        column = draw(b"segment" + seed, shares) if shares else self._find(segment)
        if column is None:
            return None
        return ASSIGNMENT.pack(draw(b"arm" + seed, self._columns[column]), column, self.plan.epoch)

    def answer(self, packed: bytes, reason: Reason) -> Assignment:
        """The answer for a user who holds this assignment."""
        plan = self.plan
        arm_index, segment_index, epoch = ASSIGNMENT.unpack(packed)
        try:
            arm = plan.arms[arm_index]
            segment = plan.segments[segment_index] if plan.segments else None
        except IndexError:  # A sidecar with a later plan enrolled this user.
            return self.outside("stale_plan")
        if arm in plan.disabled:
            return self.outside("disabled")
        return Assignment(plan.experiment, arm, segment, epoch, True, reason)

    def turn_away(self) -> Assignment:
        """The answer for a new user for whom there is no proposal."""
        if self._columns:
            return self.outside("unknown_segment")
        return self.outside("decided" if self.plan.state == "decided" else "user_limit")

    def outside(self, reason: Reason) -> Assignment:
        plan = self.plan
        arm = plan.arms[0] if plan.serve is None else plan.serve
        return Assignment(plan.experiment, arm, None, plan.epoch, False, reason)

    def _answer_for_everyone(self) -> Assignment | None:
        state = self.plan.state
        if state == "paused" or state == "stopped":
            return self.outside(state)
        if self.plan.serve is not None:
            return self.outside("decided")
        return self.outside("external") if self.plan.external else None

    def _find(self, segment: object) -> int | None:
        """Matches names as the consumer does: exactly, then but for case and spaces, then the default."""
        if not self._segments:
            return 0
        found = None
        if isinstance(segment, int):
            segment = str(segment).lower()  # As events spell numbers and booleans.
        if isinstance(segment, str) and (found := self._segments.get(segment)) is None:
            found = self._loose.get(_loosely(segment))
        if found is None and self.plan.default_segment is not None:
            return self._segments[self.plan.default_segment]
        return found


def _loosely(name: str) -> str:
    return " ".join(name.casefold().split())
