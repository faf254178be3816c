"""Settles events that happened at the same instant, in a way that favours no arm.

store/lua/rules.lua does the same for the live counts.
"""

import hashlib

from xxhash import xxh3_64_digest


def exposure_rank(*, experiment: str, user: str, arm_index: int) -> str:
    """Of one person's exposures at one time, the lowest rank stands. `user` is the event's own `user`."""
    text = b"%b %b %d" % (experiment.encode(), xxh3_64_digest(user.encode()), arm_index)
    return hashlib.sha1(text, usedforsecurity=False).hexdigest()[:8]


def link_rank(user: str) -> str:
    """Of the users seen with one anonymous id at one time, the lowest rank is the first."""
    return xxh3_64_digest(user.encode()).hex()
