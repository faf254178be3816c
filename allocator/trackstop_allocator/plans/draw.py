"""The random choices about a user: pure functions, so every process and every release makes the same ones.

The arm, the segment, the ramp and the layer each hash the user with a salt of their own, which makes them
independent. The epoch is never hashed.
"""

from collections.abc import Sequence
from hashlib import shake_128
from math import inf, log
from struct import unpack

from xxhash import xxh3_64_intdigest


def draw(seed: bytes, probabilities: Sequence[float]) -> int:
    """The index of one option, chosen with exactly its probability.

    Each option gets an exponential waiting time from the seed, divided by its probability, and the earliest
    wins. So when the probabilities change, or an option is appended, a user drawn again moves only to an
    option that gained on their own.
    """
    count = len(probabilities)
    noise = unpack(f">{count}Q", shake_128(seed).digest(8 * count))
    winner, earliest = 0, inf
    for option, probability in enumerate(probabilities):
        if probability and (wait := -log((noise[option] + 0.5) / 2**64) / probability) < earliest:
            winner, earliest = option, wait
    return winner


def position(salt: bytes, user_hash: int) -> float:
    """The user's place in a ramp or a layer: uniform from 0, and always below 1."""
    return (xxh3_64_intdigest(salt + user_hash.to_bytes(8)) >> 11) * 2.0**-53


def ramp_salt(experiment_salt: bytes) -> bytes:
    return b"ramp" + experiment_salt


def layer_salt(layer: str) -> bytes:
    """It holds nothing of an experiment, so a user has one place in the layer for all of them."""
    return b"layer" + layer.encode()
