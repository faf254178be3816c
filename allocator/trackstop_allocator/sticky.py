"""What keeps a user in one arm: this process's cache, a signed token, and a claim in Redis."""

import mmap
import re
import struct
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from hashlib import blake2b
from hmac import compare_digest
from importlib.resources import files
from itertools import chain
from queue import SimpleQueue
from threading import Event
from time import monotonic
from typing import Any

from msgspec import Struct
from redis import ConnectionError as RedisConnectionError
from redis import Redis, RedisCluster

from trackstop_allocator.background import Link, ThrottledWarnings, start_thread, take_all
from trackstop_allocator.common.connection import Client
from trackstop_allocator.common.keys import ASSIGNMENT, Keys, user_field

_KEY = 8
_GENERATION_AT = _KEY + ASSIGNMENT.size
_ENTRY = _GENERATION_AT + 1
_SET = 8 * _ENTRY
_UNCONFIRMED = b"\0"

_TOKEN_VERSION = b"\1"
_SIGNATURE_BYTES = 16
_TOKEN_LENGTH = (len(_TOKEN_VERSION) + ASSIGNMENT.size + _SIGNATURE_BYTES) * 4 // 3

MAX_BATCH = 256
"""Claims in one script, which keeps its hold on Redis near a millisecond."""
UNASSIGNED = b""

_SOURCE = files("trackstop_allocator").joinpath("claim.lua").read_bytes()
_SCRIPT = re.sub(rb"(?m)^(--.*\n| +)", b"", _SOURCE)
"""Without comments and indentation, since Redis hashes it on each call."""

_Command = tuple[str | bytes | int, ...]

MAX_BACKLOG = 200_000
_BACKLOG_RECORD = struct.Struct(f">IIQ{ASSIGNMENT.size}s")
_RETRY_INTERVAL = 0.2


class Cache:
    """The assignments that one process remembers, in a table of fixed size.

    A dictionary would take about 100 bytes a user, and stall the process each time that it grew. Here an
    entry is 16 bytes: a key, the packed assignment, and the generation in which Redis last confirmed it.
    Eight entries make a set, most recently used first. A set is read or written in one step, so there is no
    lock for a fork to inherit; two threads that race can lose an entry, but never mix two.
    """

    def __init__(self, size: int) -> None:
        self._sets = max(1, size * _ENTRY // _SET)
        self._table = mmap.mmap(-1, self._sets * _SET, access=mmap.ACCESS_COPY)  # A fork gets its own.
        self._generation = 1

    def get(self, uid: int, user_hash: int) -> tuple[bytes | None, bool]:
        """The packed assignment, if any, and whether Redis is known to hold the same."""
        key = user_hash ^ uid
        start = key % self._sets * _SET
        entries = self._table[start : start + _SET]
        at = entries.find(key.to_bytes(_KEY))
        if at % _ENTRY:  # Not found, which is -1, or found where no entry starts.
            return None, False
        if at >= _SET // 2:  # Moving it to the front costs a write, so only the older half does.
            self._table[start : start + _SET] = entries[at : at + _ENTRY] + _without(entries, at)
        end = at + _GENERATION_AT
        return entries[at + _KEY : end], entries[end] == self._generation

    def put(self, uid: int, user_hash: int, packed: bytes, *, confirmed: bool) -> None:
        key = user_hash ^ uid
        start = key % self._sets * _SET
        entries = self._table[start : start + _SET]
        name = key.to_bytes(_KEY)
        at = entries.find(name)
        is_held = at % _ENTRY == 0
        others = _without(entries, at) if is_held else entries[:-_ENTRY]
        generation = self._generation.to_bytes() if confirmed else _UNCONFIRMED
        self._table[start : start + _SET] = name + packed + generation + others

    def unconfirm(self) -> None:
        """Redis may have lost data, so each entry is offered to it again when its user comes back."""
        self._generation = self._generation % 255 + 1


def _without(entries: bytes, at: int) -> bytes:
    return entries[:at] + entries[at + _ENTRY :]


class Tokens:
    """An assignment as text for a cookie, signed so that it holds for one user in one experiment only."""

    def __init__(self, secret: str) -> None:
        self._key = blake2b(secret.encode(errors="surrogateescape")).digest()
        self.refused = 0

    def issue(self, salt: bytes, user: str, packed: bytes) -> str:
        body = _TOKEN_VERSION + packed
        signature = blake2b(body + salt + user.encode(), key=self._key, digest_size=_SIGNATURE_BYTES)
        return urlsafe_b64encode(body + signature.digest()).decode()

    def read(self, salt: bytes, user: str, token: str) -> bytes | None:
        """The packed assignment. A token that does not hold is no error: visitors lose and edit cookies."""
        if len(token) == _TOKEN_LENGTH:
            try:
                packed = urlsafe_b64decode(token)[len(_TOKEN_VERSION) : -_SIGNATURE_BYTES]
            except ValueError:
                packed = b""
            if len(packed) == ASSIGNMENT.size and compare_digest(token, self.issue(salt, user, packed)):
                return packed
        self.refused += 1
        return None


class Claim(Struct, gc=False):
    """A claim asks Redis which assignment stands for a user, and offers one in case none does."""

    uid: int
    shards: int
    user_hash: int
    proposal: bytes | None
    outcome: bytes | None = None
    """The assignment that stands, or UNASSIGNED. None until Redis has settled it."""


class ClaimRunner:
    """Takes claims to Redis, for one thread. On a single server it keeps a connection out of the pool.

    The client's own path for a command makes several system calls more, and the thread must win the
    interpreter back after each.
    """

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._client: Client | None = None
        self._connection: Any = None

    def settle(self, client: Client, claims: Sequence[Claim]) -> list[str]:
        """Sets the claims' outcomes in one round trip. Returns why any was left without one."""
        if not isinstance(client, RedisCluster):
            return _note_outcomes(claims, self._run(client, self._command(claims)))
        by_shard = defaultdict(list)
        for claim in claims:
            by_shard[claim.user_hash % claim.shards].append(claim)
        replies = _run_on_cluster(client, [self._command(group) for group in by_shard.values()])
        return list(chain.from_iterable(map(_note_outcomes, by_shard.values(), replies)))

    def _command(self, claims: Sequence[Claim]) -> _Command:
        # EVAL, because a script this short costs less to send than to load again after each failover.
        key_of = self._keys.assignment
        return (
            "EVAL",
            _SCRIPT,
            len(claims),
            *[key_of(claim.uid, claim.user_hash, claim.shards) for claim in claims],
            *[user_field(claim.user_hash) + (claim.proposal or b"") for claim in claims],
        )

    def _run(self, client: Redis, command: _Command) -> Any:
        if client is not self._client:  # Closing the old client has closed its connection.
            self._connection, self._client = client.connection_pool.get_connection(), client
        try:
            return self._call(command)
        except RedisConnectionError:  # Redis may close an idle connection. A claim is safe to repeat.
            return self._call(command)

    def _call(self, command: _Command) -> Any:
        """After a fault, the connection opens again by itself."""
        self._connection.send_command(*command, check_health=False)
        return self._connection.read_response()


def _note_outcomes(claims: Sequence[Claim], others: list[tuple[int, object]]) -> list[str]:
    """`others` is the script's reply. An outcome is set once, as its caller may read it at any time."""
    outcomes: list[bytes | None] = [claim.proposal or UNASSIGNED for claim in claims]
    refusals = []
    for place, reply in others:
        if isinstance(reply, bytes) and len(reply) in (0, ASSIGNMENT.size):
            outcomes[place - 1] = reply
        else:
            outcomes[place - 1] = None
            refusals.append(str(reply) if isinstance(reply, Exception) else "an assignment is damaged")
    for claim, outcome in zip(claims, outcomes, strict=True):
        claim.outcome = outcome
    return refusals


def _run_on_cluster(client: Any, commands: list[_Command]) -> list[Any]:
    if len(commands) == 1:
        return [client.execute_command(*commands[0])]
    pipeline = client.pipeline()
    for command in commands:
        pipeline.execute_command(*command)
    return list(pipeline.execute())


class Backlog:
    """Assignments given out while Redis was away, packed tightly. Any thread may add; one thread takes."""

    def __init__(self) -> None:
        self._records = bytearray()
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._records) // _BACKLOG_RECORD.size

    def add(self, claim: Claim) -> None:
        if len(self) < MAX_BACKLOG:
            record = _BACKLOG_RECORD.pack(claim.uid, claim.shards, claim.user_hash, claim.proposal)
            self._records.extend(record)
        else:
            self.dropped += 1

    def take(self, count: int) -> list[Claim]:
        oldest = self._records[: count * _BACKLOG_RECORD.size]
        del self._records[: len(oldest)]
        return [Claim(*fields) for fields in _BACKLOG_RECORD.iter_unpack(oldest)]


_Job = tuple[Sequence[Claim], Callable[[], object]]


class AssignmentWriter:
    """The thread that takes claims to Redis.

    Callers never touch a socket: they wait for this thread, and stop waiting at their deadline. So the
    deadline holds through name look-ups, handshakes, redirections and failovers, and concurrent claims share
    a round trip.
    """

    def __init__(
        self,
        url: str,
        keys: Keys,
        cache: Cache,
        *,
        deadline: float,
        live_uids: Callable[[], Container[int] | None],
    ) -> None:
        """`live_uids` names the experiments whose assignments are worth storing, or None if unsure."""
        self.link = Link(url, purpose="assignments", patience=deadline)
        self.backlog = Backlog()
        self.tried = Event()
        """Set once the first call has ended, well or badly."""
        self._runner = ClaimRunner(keys)
        self._cache = cache
        self._live_uids = live_uids
        self._jobs: SimpleQueue[_Job] = SimpleQueue()
        self._probe = [Claim(0, 1, 0, None)]
        self._retry_at = 0.0
        self._warnings = ThrottledWarnings()
        self._closing = False
        self.thread = start_thread("assignments", self._run)

    def submit(self, claims: Sequence[Claim], done: Callable[[], object]) -> None:
        """Never blocks. `done` is called on this thread once Redis has answered or failed."""
        self._jobs.put((claims, done))

    def close(self) -> None:
        self._closing = True
        self.submit((), lambda: None)

    def _run(self) -> None:
        self._settle(self._probe)  # Connects, which may well take longer than the deadline.
        self._recover()
        self.tried.set()
        while not self._closing:
            self._serve(wait=0 if self._recover() else _RETRY_INTERVAL)
        self._retry_at = 0
        while self.backlog and self._store_backlog():
            pass
        self.link.close()

    def _serve(self, *, wait: float) -> None:
        jobs = take_all(self._jobs, wait=wait)
        claims = [claim for submitted, _ in jobs for claim in submitted]
        for start in range(0, len(claims), MAX_BATCH):
            if not self.link.error:
                self._settle(claims[start : start + MAX_BATCH])
        for _, done in jobs:
            done()

    def _recover(self) -> bool:
        """One step back to normal. Returns whether another can follow at once."""
        if not self.link.is_good():
            self._settle(self._probe)
        if self.link.error or not self.backlog:
            return False
        return self._store_backlog()

    def _store_backlog(self) -> bool:
        if monotonic() < self._retry_at or (live := self._live_uids()) is None:
            return False
        claims = [claim for claim in self.backlog.take(MAX_BATCH) if claim.uid in live]
        if claims:
            self._settle(claims)
        unsettled = [claim for claim in claims if claim.outcome is None]
        for claim in unsettled:
            self.backlog.add(claim)
        if unsettled:
            self._retry_at = monotonic() + 5 * _RETRY_INTERVAL
            self.link.renew()  # It may lead to a master that has become a replica.
        return not unsettled

    def _settle(self, claims: list[Claim]) -> None:
        was_up = not self.link.error
        refusals = self.link.call(lambda client: self._runner.settle(client, claims))
        if refusals is None:
            # In a Cluster, only the same keys can tell when the fault is over.
            self._probe = [Claim(claim.uid, claim.shards, claim.user_hash, None) for claim in claims]
            if was_up:
                self._cache.unconfirm()
        elif refusals:
            self._warnings.warn("Redis does not store assignments", refusals[0])
        for claim in claims:
            if claim.outcome:
                self._cache.put(claim.uid, claim.user_hash, claim.outcome, confirmed=True)
