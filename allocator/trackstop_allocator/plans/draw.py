"""The random choice of an arm or a segment: a pure function, so every process makes the same one.

Each option gets an exponential waiting time from a hash of the user, divided by its probability, and the
earliest wins. That picks each with exactly its probability. The epoch is not hashed, so when the
probabilities change, a user drawn again moves only to an option that gained on their own.
"""

from collections.abc import Sequence
from hashlib import shake_128
from math import inf, log
from struct import Struct


class Draw:
    """A choice among options with fixed probabilities."""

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
