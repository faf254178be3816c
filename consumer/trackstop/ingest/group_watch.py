"""Notices when the consumer group has a member that does not count into this store."""

import time
from collections.abc import Callable, Collection

from trackstop.kafka import cluster, groups
from trackstop.kafka.group_reader import GroupReader
from trackstop.store import faults, partitions
from trackstop.store.database import Database
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError

_REBALANCE_SECONDS = 10.0


class SharedGroupError(UnavailableError):
    pass


class GroupWatch:
    """Finds another store by its name in a member's client id, or by partitions that none of ours owns.

    The second way is slower. It finds a copy of this store, an earlier release or another program, and
    works on a broker that lists no members. Every call blocks, and raises UnavailableError.
    """

    def __init__(
        self,
        settings: KafkaSettings,
        topics: Collection[str],
        database: Database,
        seconds: Callable[[], float] = time.monotonic,
    ) -> None:
        self._settings = settings
        self._group = GroupReader(settings)
        self._topics = topics
        self._database = database
        self._seconds = seconds
        self._patience = groups.session_seconds(settings) + _REBALANCE_SECONDS
        self._marks: dict[str, tuple[bytes | None, float]] = {}
        """By partition: its owner's latest mark, and when that was first seen."""
        self._reported = False

    def require_no_other_store(self) -> None:
        """Call it before joining, so that a newcomer never takes partitions from a store that is at work."""
        if sentence := self._named_foreign_member(self._group.read()):
            self._report(sentence)

    def check(self, *, owned: Collection[str], wanted: Collection[str]) -> None:
        """Call it every few seconds, from one thread. `wanted` is empty while this consumer is no member."""
        seen, self._marks = self._marks, {}  # After any failure, the wait begins again.
        marks = partitions.mark_owned(self._database, owned)
        group, now = self._group.read(), self._seconds()
        for name in wanted if group.stable else ():
            unchanged = name in seen and seen[name][0] == marks.get(name)
            self._marks[name] = seen[name] if unchanged else (marks.get(name), now)
        sentence = self._named_foreign_member(group)
        if not sentence and any(now - since > self._patience for _, since in self._marks.values()):
            sentence = groups.describe_sharing(self._settings, "another store or program")
        if sentence:
            self._report(sentence)
        elif self._reported:
            faults.set_shared_group(self._database, None)
            self._reported = False

    def _named_foreign_member(self, group: cluster.Group) -> str | None:
        return groups.sharing_with_another_store(self._settings, group, self._topics, self._database.id)

    def _report(self, sentence: str) -> None:
        self._reported = True
        faults.set_shared_group(self._database, sentence)
        raise SharedGroupError(sentence)
