"""The names of a store's keys. `layout` says what they hold."""

from trackstop_allocator.common.keys import Keys
from trackstop_allocator.common.namespace import DEFAULT_NAMESPACE

_SHARD_KEYS = b"specs rows index stamps notes spill waiting partitions buckets absent watch".split()
"""`absent` never exists. While a Cluster moves the shard's slot, it therefore refuses every script at once,
and none fails halfway on a bucket that has already moved."""


class StoreKeys(Keys):
    def __init__(self, namespace: str = DEFAULT_NAMESPACE) -> None:
        super().__init__(namespace)
        prefix = self.control_prefix
        self.meta = prefix + b"meta"
        self.entries = prefix + b"entries"
        self.revisions = prefix + b"revisions"
        self.reports = prefix + b"reports"
        self.report_stamps = prefix + b"report-stamps"
        self.pending_deletions = prefix + b"graves"
        self.deleted = prefix + b"deleted"
        self.lease = prefix + b"lease"
        self.topics = prefix + b"topics"
        self.losses = prefix + b"losses"
        self.control = (
            self.meta,
            self.entries,
            self.revisions,
            self.plans,
            self.plans_stamp,
            self.reports,
            self.report_stamps,
            self.pending_deletions,
            self.deleted,
            self.lease,
        )
        """What every script on the catalog declares first."""

    def epochs(self, uid: int) -> bytes:
        return self.control_prefix + b"epochs:%x" % uid

    def rebuilding(self, tally: int) -> bytes:
        return self.control_prefix + b"rebuilding:%x" % tally

    def in_shard(self, shard: int, name: bytes) -> bytes:
        return self.shard_prefix(shard) + name

    def in_every_shard(self, pattern: bytes) -> bytes:
        """A pattern for SCAN."""
        return self.namespace.encode() + b":{[0-9]*}:" + pattern

    def shard(self, shard: int) -> list[bytes]:
        """What every script on a shard declares first."""
        return [self.in_shard(shard, name) for name in _SHARD_KEYS]
