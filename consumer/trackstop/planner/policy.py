"""The planner's constants. The service runs the defaults; simulations vary them to compare."""

from collections.abc import Callable
from dataclasses import dataclass

from trackstop.inference.sequences import SCALES
from trackstop.model.counts import Counts
from trackstop.planner.history import History
from trackstop.planner.methods.evidence import Allocation, Method


@dataclass(frozen=True, kw_only=True)
class Policy:
    growth: float = 0.05
    """An epoch ends when the users have grown by this fraction."""
    floor: float = 0.2
    """The part of the traffic that `epoch` spreads evenly over the control and the open arms."""
    scales: tuple[float, ...] = SCALES
    allocate: Callable[[History, Counts, Method, int], Allocation] | None = None
    """Replaces the method's own sampling rule. Its last argument is the size of the coming epoch."""

    def epoch_size(self, users: int, cells: int) -> int:
        """The users in an epoch that starts after `users`. Near-empty cells would compare nothing."""
        return max(round(users * self.growth), 20 * cells, 100)


DEFAULT_POLICY = Policy()
