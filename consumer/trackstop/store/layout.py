"""The stored format: every key, and the bytes inside.

The catalog lives under `NAMESPACE:{control}:`, as JSON. Counts are spread over shards by a hash of the user,
under `NAMESPACE:{N}:`. A shard is complete in itself (data, offsets and watermark), so it stays consistent
whatever another shard loses.

A *tally* is one count of one metric of one experiment, named by four random bytes. A rebuild makes a new
one, and an experiment could have several.

| shard key  | holds |
| `u:BUCKET` | user -> record, in many small hashes, which Redis packs tightly |
| `spill`    | user -> a record too long for its bucket; user + page -> conversions of a very active user |
| `waiting`  | lists of user + page that hold something unneeded, scored by the second when it expires |
| `specs`    | tally -> SPEC, or nothing once the tally is retired |
| `rows`     | ROW -> cells by arm, then segment, each six doubles (see rows.lua) |
| `index`    | the names of the rows, in order |
| `stamps`   | tally -> text that changes with its counts |
| `notes`    | tally + kind -> the number of users in two arms, or of rejected events; a rebuild's seal |
| `partitions` | topic/id/partition -> PROGRESS |

A record is HEADER, a MEMBER for each tally that the user is in (followed by two doubles if the outcome is
neither 0 nor 1), a count and LINKs if the id is anonymous, then CONVERSIONs. Users whose outcomes become
final in the same second, `due`, share rows, so maturity needs no pass over users (see maturity.py).
"""

import struct
from typing import get_args

import numpy as np

from trackstop.model.events import Reason

FORMAT = 1

BUCKETS = 1 << 17
"""At 10 million users a bucket holds about 76. Past `hash-max-listpack-entries` it takes more memory."""
BUCKET_NAME = b"u:%05x"
MAX_SHARDS = 1_024
CLUSTER_SHARDS = 16

HEADER = "BH"
"""Flags, number of members."""
MEMBER = "BqH4sII"
"""Marks, exposure time, cell, tally, due, epoch."""
LINK = "Q4sIqqI"
"""The user's hash, scope, generation, the latest time that both ids were seen, the latest such time that
joined an exposure to the user, the second until which it is kept."""
CONVERSION = "Q4sIqdI"
"""The id's hash, scope, generation, time, value, the second until which it is kept."""
LINKED = 2
"""A header's flag: links follow the members."""
MERGED_AND_SHARED = 8 | 16
"""A member's marks: it is not counted here, and its exposure went to the linked user directly."""

SPEC = struct.Struct(">BqqdH4sI")
"""Family, window, slice width, cap, number of segments, the metric's scope, generation."""
FAMILIES = ("bernoulli", "poisson", "gaussian")
PROGRESS = struct.Struct(">qqi")
"""The next offset, the event time reached, the leader's epoch. Format 1 lacks the last."""
ROW = np.dtype([("tally", "V4"), ("due", ">u4"), ("epoch", ">u4"), ("slice", ">i8")])
BY_EPOCH, BY_SLICE = 0, 1
"""Values of `due` for compacted rows: an epoch's mature cells, and a slice's mature users by segment."""
CELL_NUMBERS = 6
WAITING_ITEM_BYTES = 9

TWO_ARMS = "two_arms"
SEAL = "seal"
NOTES: tuple[str, ...] = (TWO_ARMS, SEAL, *get_args(Reason))


def tally_name(tally: int) -> bytes:
    return tally.to_bytes(4)


def note_field(tally: int, kind: str) -> bytes:
    return tally_name(tally) + kind.encode()


def note_fields(tally: int) -> list[bytes]:
    return [note_field(tally, kind) for kind in NOTES]
