"""Keeps this process's plans in step with Redis, and in a file from which it starts while Redis is away.

Redis is the truth, except just after a restore or a failover, when it may hold an older plan or none until
a consumer repairs it. Following it then would undo a stop, or drop an experiment for a few seconds.
"""

import os
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from logging import WARNING
from pathlib import Path
from tempfile import NamedTemporaryFile
from threading import Event
from time import monotonic, time
from typing import cast

from msgspec import UNSET, DecodeError, Raw, Struct, json

from trackstop_allocator.background import Link, log, start_thread
from trackstop_allocator.common.connection import Client
from trackstop_allocator.common.keys import Keys
from trackstop_allocator.errors import InvalidInputError, TrackstopError
from trackstop_allocator.plans.plan import Plan, Run, read_plan
from trackstop_allocator.plans.route import Route

GRACE = 30.0
"""Seconds for which a plan outlives a Redis that has gone back in time."""

_RESTRAINT = {"running": 0, "decided": 0, "paused": 1, "stopped": 2}

POLL_INTERVAL = 0.2
_PATIENCE = 0.5

_FILE_OPENING = b'{"plans":'


@dataclass
class _Page:
    route: Route
    document: bytes
    confirmed_at: float
    witnessed: bool
    """Redis has held this plan since it last may have lost data, so its going is a deletion."""
    disputed_at: float | None = None


class PlanCache:
    """Decides which plan to route by, given what Redis holds. No I/O and no clock.

    One thread writes. Its public tables are replaced whole, so any thread may read them.
    """

    def __init__(self) -> None:
        self.routes: dict[str, Route] = {}
        self.unreadable: dict[str, bytes] = {}
        self.unsupported: dict[str, set[str]] = {}
        """By experiment, the features that its plan requires and this release lacks."""
        self.confirmed_at: float | None = None
        """When Redis last agreed with every plan in use. None until there is anything to go by."""
        self.settled = False
        """Reading the same documents again would change nothing."""
        self._pages: dict[str, _Page] = {}
        self._stamps: deque[bytes | None] = deque(maxlen=1_000)

    def documents(self) -> list[bytes]:
        return [page.document for page in self._pages.values()]

    def restore(self, documents: list[bytes], *, saved_at: float) -> None:
        """Start from saved plans. Raises as `read_plan` does, and then takes none of them."""
        # If Redis answers at once and lacks one of them, it was deleted while this process was not running.
        pages = [_Page(Route(read_plan(text)), text, saved_at, witnessed=True) for text in documents]
        self._publish({page.route.plan.experiment: page for page in pages}, saved_at)

    def unconfirm(self) -> None:
        """The next Redis to answer may have lost data."""
        self.settled = False
        for page in self._pages.values():
            page.witnessed = False

    def confirm(self, now: float) -> None:
        """The plan cache is settled, and the stamp has not changed."""
        self.confirmed_at = now

    def update(self, stamp: bytes | None, documents: Mapping[str, bytes], now: float) -> bool:
        """Take in all that Redis holds. Returns whether it has newly shown signs of lost data."""
        lost = False
        if not self._stamps or stamp != self._stamps[-1]:
            lost = bool(self._stamps) and (stamp is None or stamp in self._stamps)
            self._stamps.append(stamp)
        if lost or stamp is None:
            self.unconfirm()
        pages: dict[str, _Page] = {}
        unreadable: dict[str, bytes] = {}
        for name, document in documents.items():
            page = self._pages.get(name)
            try:
                page = self._choose(name, page, document, now)
            except TrackstopError as error:
                unreadable[name] = document
                if self.unreadable.get(name) != document:
                    log(WARNING, "a plan is ignored", experiment=name, cause=str(error))
            if page:
                pages[name] = page
        for name, page in self._pages.items():
            # With no stamp nobody has written to this Redis, so nobody has deleted anything from it.
            if name not in documents and not page.witnessed and (stamp is None or _holds(page, now)):
                pages[name] = page
        self.unreadable = unreadable
        self._publish(pages, now)
        self.settled = all(page.confirmed_at == now for page in pages.values())
        return lost

    def _choose(self, name: str, page: _Page | None, document: bytes, now: float) -> _Page:
        if page and page.document == document:
            return _Page(page.route, document, now, witnessed=True)
        plan = read_plan(document)
        if plan.experiment != name:
            raise InvalidInputError("the plan is stored under another experiment's name")
        if page and _is_step_back(page.route.plan, plan):
            undoes_stop = page.route.plan.state == "stopped" and plan.state != "stopped"
            if _holds(page, now) or undoes_stop:
                page.witnessed = True
                return page
        return _Page(Route(plan), document, now, witnessed=True)

    def _publish(self, pages: dict[str, _Page], now: float) -> None:
        self._pages = pages
        self.routes = {name: page.route for name, page in pages.items()}
        missing = {name: route.plan.missing_features for name, route in self.routes.items()}
        for name, features in missing.items():
            if features and features != self.unsupported.get(name):
                log(WARNING, "a plan needs a later release", experiment=name, features=sorted(features))
        self.unsupported = {name: features for name, features in missing.items() if features}
        oldest = min((page.confirmed_at for page in pages.values()), default=now)
        # `confirm` dates no page, so a page may be newer than its own time says.
        self.confirmed_at = now if self.confirmed_at is None else max(oldest, self.confirmed_at)


def _is_step_back(held: Plan, found: Plan) -> bool:
    """An order to halt is obeyed whatever its epoch: an operator may have given it after the restore."""
    ours, theirs = (Run(first_uid=p.uid, number=1) if p.run is UNSET else p.run for p in (held, found))
    is_earlier_run = theirs.first_uid == ours.first_uid and theirs.number < ours.number
    if not (found.epoch < held.epoch if found.uid == held.uid else is_earlier_run):
        return False
    disables_an_arm = any(arm not in held.disabled for arm in found.disabled)
    halts = disables_an_arm or _RESTRAINT[found.state] > _RESTRAINT[held.state]
    return held.state == "stopped" or not halts


def _holds(page: _Page, now: float) -> bool:
    if page.disputed_at is None:
        page.disputed_at = now
        log(
            WARNING,
            "Redis has an older plan or none: keeping this one",
            experiment=page.route.plan.experiment,
        )
    return now - page.disputed_at < GRACE


class PlanPoller:
    """The thread that keeps the plan cache in step with Redis.

    It polls a stamp. A subscription would be quicker, but loses messages in just the faults that matter.
    """

    def __init__(
        self, url: str, keys: Keys, plan_cache: PlanCache, *, file: Path | None, on_loss: Callable[[], None]
    ) -> None:
        """`on_loss` is called, on this thread, when Redis may have lost data."""
        self.link = Link(url, purpose="plans", patience=_PATIENCE)
        self.tried = Event()
        """Set once the first poll has ended, well or badly."""
        self._plan_cache = plan_cache
        self._keys = keys
        self._file = file
        self._on_loss = on_loss
        self._stamp: bytes | None = None
        self._documents: dict[str, bytes] | None = None
        self._saved: list[bytes] | None = None
        self._can_save = True
        self._closing = Event()
        if file and plan_cache.confirmed_at is None:
            self._load(file)
        self.thread = start_thread("plans", self._run)

    def is_current(self) -> bool:
        """Whether the plan cache has taken in the last poll, and that poll succeeded."""
        return self._documents is not None

    def close(self) -> None:
        self._closing.set()

    def _run(self) -> None:
        while not self._closing.is_set():
            self._poll()
            self.tried.set()
            self._closing.wait(POLL_INTERVAL)
        self.link.close()

    def _poll(self) -> None:
        found = self.link.call(self._fetch)
        if found is None:
            self._plan_cache.unconfirm()
            if self._documents is not None:
                self._documents = None
                self._on_loss()
            return
        self._stamp, documents = found
        if documents is self._documents and self._plan_cache.settled:
            self._plan_cache.confirm(monotonic())
        elif self._plan_cache.update(self._stamp, documents, monotonic()):
            self._on_loss()
        self._documents = documents
        if self._file:
            self._save(self._file)

    def _fetch(self, client: Client) -> tuple[bytes | None, dict[str, bytes]]:
        stamp = cast(bytes | None, client.get(self._keys.plans_stamp))
        if stamp == self._stamp and self._documents is not None:
            return stamp, self._documents
        # Read after the stamp, so that a change between the two is fetched again and never missed.
        plans = cast(dict[bytes, bytes], client.hgetall(self._keys.plans))
        return stamp, {name.decode(errors="replace"): plan for name, plan in plans.items()}

    def _load(self, file: Path) -> None:
        try:
            documents, age = load_plans(file)
            self._plan_cache.restore(documents, saved_at=monotonic() - age)
        except FileNotFoundError:
            pass
        except (OSError, TrackstopError) as error:
            log(WARNING, "the saved plans are ignored", file=str(file), cause=str(error))

    def _save(self, file: Path) -> None:
        documents = self._plan_cache.documents()
        if documents == self._saved:
            return
        try:
            save_plans(file, documents)
        except OSError as error:
            if self._can_save:
                log(WARNING, "the plans cannot be saved", file=str(file), cause=str(error))
            self._can_save = False
        else:
            self._saved, self._can_save = documents, True


class _SavedPlans(Struct):
    plans: list[Raw]


def load_plans(path: Path) -> tuple[list[bytes], float]:
    """The plans, and their age in seconds. Raises OSError or InvalidInputError."""
    if path.exists() and not path.is_file():
        raise InvalidInputError("it is not a plain file")
    try:
        plans = json.decode(path.read_bytes(), type=_SavedPlans).plans
    except (DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InvalidInputError(f"it is not a file of saved plans: {error}") from None
    return [bytes(plan) for plan in plans], max(0.0, time() - path.stat().st_mtime)


def save_plans(path: Path, plans: list[bytes]) -> None:
    """Replaces the file in one step, so that processes may share it and a crash leaves a whole one."""
    path = path.resolve()
    if path.exists() and not (path.is_file() and _is_ours(path)):
        raise FileExistsError("it holds something else, which is left as it is")
    path.parent.mkdir(parents=True, exist_ok=True)
    with NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.", delete=False) as file:
        draft = Path(file.name)
        try:
            file.write(json.encode(_SavedPlans([Raw(plan) for plan in plans])))
            file.flush()
            os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_FILE_OPENING)) in (_FILE_OPENING, b"")
