"""Decides which plan to route by, given what Redis holds. No I/O and no clock.

Redis is the truth, except just after a restore or a failover, when it may hold an older plan or none until
a consumer repairs it. Following it then would undo a stop, or drop an experiment for a few seconds.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from logging import WARNING

from trackstop_allocator.background import log
from trackstop_allocator.errors import InvalidInputError, TrackstopError
from trackstop_allocator.plans.plan import Plan, read_plan
from trackstop_allocator.plans.route import Route

GRACE = 30.0
"""Seconds for which a plan outlives a Redis that has gone back in time."""

_RESTRAINT = {"running": 0, "decided": 0, "paused": 1, "stopped": 2}


@dataclass
class _Page:
    route: Route
    document: bytes
    confirmed_at: float
    witnessed: bool
    """Redis has held this plan since it last may have lost data, so its going is a deletion."""
    disputed_at: float | None = None


class PlanCache:
    """One thread writes. Its public tables are replaced whole, so any thread may read them."""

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
    if found.uid != held.uid or found.epoch >= held.epoch:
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
