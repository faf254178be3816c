"""What one plan says about a user. No I/O: the engine finds out whether the user is known."""

from collections.abc import Sequence
from hashlib import shake_128
from math import inf, log
from struct import Struct

from trackstop_allocator.assignment import Assignment, Reason
from trackstop_allocator.common.keys import ASSIGNMENT, user_field
from trackstop_allocator.plans.gates import Visit, beyond_ship, gates_of, segment_finder
from trackstop_allocator.plans.plan import Plan

_MAX_REMEMBERED_ANSWERS = 1_024


class Route:
    """A plan, prepared for answering. Any thread may use it."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.salt = plan.salt
        self._arm_draws = [Draw(column) for column in zip(*plan.split or (), strict=True)]
        self._segment_draw = Draw(plan.segment_probabilities) if plan.segment_probabilities else None
        self._find_segment = segment_finder(plan)
        self._beyond_ship = beyond_ship(plan)
        self._outside_arm = plan.arms[0] if plan.served is None else plan.served
        self._values = plan.values_by_arm()
        self._gates_for_anyone = gates_of(plan, "anyone")
        self.gates_for_cached = gates_of(plan, "anyone", for_cached=True)
        self._gates_for_new = gates_of(plan, "new")
        self._gates_for_enrolled = gates_of(plan, "enrolled")
        self._answers: dict[tuple[bytes, Reason], Assignment] = {}

    def leave_out(self, visit: Visit, is_cached: bool = False) -> Assignment | None:
        """The answer for a user who is outside the experiment, whether or not they are known."""
        for reason, excludes in self.gates_for_cached if is_cached else self._gates_for_anyone:
            if excludes(visit):
                if reason == "not_in_audience" or (self._beyond_ship and self._beyond_ship(visit)):
                    return self.outside(reason, self.plan.arms[0])
                return self.outside(reason, self.plan.overrides[visit.user] if reason == "forced" else None)
        return None

    def propose(self, visit: Visit) -> bytes | Assignment:
        """What the user gets if they are new: a packed assignment, or an answer outside the experiment."""
        for reason, excludes in self._gates_for_new:
            if excludes(visit):
                return self.outside(reason)
        seed = self.salt + user_field(visit.user_hash)
        drawn = self._segment_draw
        column = drawn.winner(b"segment" + seed) if drawn else self._find_segment(visit)
        assert column is not None
        return ASSIGNMENT.pack(self._arm_draws[column].winner(b"arm" + seed), column, self.plan.epoch)

    def answer(self, visit: Visit, packed: bytes, reason: Reason) -> Assignment:
        """The answer for a user who holds this assignment."""
        answer = self._answers.get((packed, reason))
        if answer is None:
            if len(self._answers) >= _MAX_REMEMBERED_ANSWERS:
                self._answers.clear()
            visit.assignment = packed
            answer = self._answers[packed, reason] = self._work_out_answer(visit, reason)
        return answer

    def outside(self, reason: Reason, arm: str | None = None) -> Assignment:
        """An answer outside the experiment. The arm defaults to the served one, and then to the control."""
        plan = self.plan
        if arm is None:
            arm = self._outside_arm
        return Assignment(plan.experiment, arm, None, plan.epoch, False, reason, None, self._values.get(arm))

    def _work_out_answer(self, visit: Visit, reason: Reason) -> Assignment:
        for refusal, excludes in self._gates_for_enrolled:
            if excludes(visit):
                return self.outside(refusal)
        plan = self.plan
        arm_index, segment_index, epoch = ASSIGNMENT.unpack(visit.assignment)
        arm = plan.arms[arm_index]
        segment = plan.segments[segment_index] if plan.segments else None
        return Assignment(plan.experiment, arm, segment, epoch, True, reason, value=self._values.get(arm))


class Draw:
    """The random choice of an arm or a segment: a pure function, so every process makes the same one.

    Each option gets an exponential waiting time from a hash of the user, divided by its probability, and the
    earliest wins. That picks each with exactly its probability. The epoch is not hashed, so when the
    probabilities change, a user drawn again moves only to an option that gained on their own.
    """

    def __init__(self, probabilities: Sequence[float]) -> None:
        self._noise = Struct(f">{len(probabilities)}Q")
        self._options = [(option, share) for option, share in enumerate(probabilities) if share]

    def winner(self, seed: bytes) -> int:
        """An option's index. Appending an option leaves the others' waiting times as they were."""
        noise = self._noise.unpack(shake_128(seed).digest(self._noise.size))
        winner, earliest = 0, inf
        for option, probability in self._options:
            if (wait := -log((noise[option] + 0.5) * 2.0**-64) / probability) < earliest:
                winner, earliest = option, wait
        return winner
