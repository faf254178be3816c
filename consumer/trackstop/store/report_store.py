"""The planner's lease, and the reports that its holder posts for every consumer to serve."""

import secrets
import threading

import msgspec

from trackstop.model.report import Report
from trackstop.model.units import MILLISECOND, SECOND, Micros
from trackstop.store.database import Database
from trackstop.store.stored_experiment import StoredExperiment

LEASE_TIME: Micros = 5 * SECOND


class PostedReport(msgspec.Struct, frozen=True):
    report: Report
    entry_stamp: str
    """The state of the experiment that the report is about."""
    at: Micros


class Lease:
    """The right to plan. Redis checks the token on every write, so a holder that froze can do no harm."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.token = secrets.token_hex(8)

    def hold(self) -> bool:
        """Take or renew it, if nobody else has it."""
        return bool(
            self._database.run("lease", self._database.keys.control, [self.token, LEASE_TIME // MILLISECOND])
        )

    def release(self) -> None:
        self._database.run("lease", self._database.keys.control, [self.token, 0])


def has_live_planner(database: Database) -> bool:
    """Whether a consumer has renewed the lease just now, and so has checked this state of Redis."""
    return bool(database.call("PTTL", database.keys.lease) * MILLISECOND > LEASE_TIME // 2)


class ReportStore:
    """Safe to share between threads."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._lock = threading.Lock()
        self._cache: dict[bytes, tuple[bytes, PostedReport]] = {}

    def post(self, entry: StoredExperiment, report: Report, now: Micros, lease: Lease) -> bool:
        """False if the lease was lost, or the experiment has changed."""
        posting = msgspec.json.encode(PostedReport(report, entry.stamp, now))
        arguments = (entry.name, entry.stamp, lease.token, secrets.token_hex(6), posting)
        return bool(self._database.run("post", self._database.keys.control, arguments))

    def confirm(self, now: Micros, failed: list[str], lease: Lease) -> None:
        """Say that every posting was current at `now`, but for those of the experiments named."""
        self._database.run(
            "confirm", self._database.keys.control, [lease.token, msgspec.json.encode((now, failed))]
        )

    def confirmed_at(self) -> Micros:
        """When the last whole round of planning began, or 0."""
        return self._confirmation()[0]

    def postings(self) -> dict[str, PostedReport]:
        """By experiment, each with the last time that the planner found it current."""
        with self._lock:
            at, failed = self._confirmation()
            stamps = self._database.call("HGETALL", self._database.keys.report_stamps)
            cache = {name: held for name, held in self._cache.items() if stamps.get(name) == held[0]}
            missing = [name for name in stamps if name not in cache]
            for first in range(0, len(missing), 100):
                names = missing[first : first + 100]
                for name, text in zip(
                    names, self._database.call("HMGET", self._database.keys.reports, *names), strict=True
                ):
                    if text:
                        cache[name] = stamps[name], msgspec.json.decode(text, type=PostedReport)
            self._cache = cache
        postings = {name.decode(): posting for name, (_, posting) in cache.items()}
        for title in postings.keys() - failed:
            postings[title] = msgspec.structs.replace(postings[title], at=max(at, postings[title].at))
        return postings

    def _confirmation(self) -> tuple[Micros, set[str]]:
        text = self._database.call("HGET", self._database.keys.meta, "confirmed")
        return msgspec.json.decode(text, type=tuple[int, set[str]]) if text else (0, set())
