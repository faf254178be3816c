"""The random choice of an arm or a segment: a pure function, so every process makes the same one.

Each option gets an exponential waiting time from a hash of the user, divided by its probability, and the
earliest wins. That picks each with exactly its probability. The epoch is not hashed, so when the
probabilities change, a user drawn again moves only to an option that gained on their own.
"""

from collections.abc import Sequence
from hashlib import shake_128
from math import inf, log
from struct import unpack


def draw(seed: bytes, probabilities: Sequence[float]) -> int:
    """The index of the winner. Appending an option leaves the others' waiting times as they were."""
    count = len(probabilities)
    noise = unpack(f">{count}Q", shake_128(seed).digest(8 * count))
    winner, earliest = 0, inf
    for option, probability in enumerate(probabilities):
        if probability and (wait := -log((noise[option] + 0.5) / 2**64) / probability) < earliest:
            winner, earliest = option, wait
    return winner
