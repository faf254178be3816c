"""Joins a sample of conversions to its exposures in memory. `check` may have no experiment to count for."""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property

from trackstop.model.events import Conversion, Event, Exposure, Identify
from trackstop.model.join_clues import JoinClues, gap_step
from trackstop.model.report import Conversions
from trackstop.model.ties import link_rank
from trackstop.model.units import Micros

MOST_EVENTS = 200_000
"""Of each kind. Later ones are left out."""
_CLUES_SAMPLED = 2_000
_LINKS_FOLLOWED = 3
_SPELLING = re.compile(r"""^[\s"'{]*0*|(\.0+)?[\s"'}]*$|-""")


@dataclass(frozen=True, kw_only=True)
class Joined:
    """One experiment's exposures, with the conversions of one event name."""

    conversions: Conversions
    clues: JoinClues
    mature_users: int
    respelled: list[tuple[str, str]]
    """For each unmatched conversion whose id is an exposed id in another spelling: both spellings."""


class TrialJoin:
    """Add every event first, and then ask."""

    def __init__(self) -> None:
        self.exposures: defaultdict[str, list[Exposure]] = defaultdict(list)
        """By experiment."""
        self.conversions: defaultdict[str | None, list[Conversion]] = defaultdict(list)
        """By event name."""
        self._links: defaultdict[str, dict[str, Micros]] = defaultdict(dict)
        self._added: Counter[type] = Counter()

    def add(self, event: Event) -> None:
        self._added[type(event)] += 1
        if self._added[type(event)] > MOST_EVENTS:
            return
        if event.anonymous_id:
            users = self._links[event.anonymous_id]
            users[event.user] = min(event.ts, users.get(event.user, event.ts))
        if isinstance(event, Exposure):
            self.exposures[event.experiment].append(event)
        elif not isinstance(event, Identify):
            self.conversions[event.metric].append(event)

    @property
    def is_partial(self) -> bool:
        return any(count > MOST_EVENTS for count in self._added.values())

    def shared_devices(self) -> dict[str, int]:
        """The anonymous ids that several users have, with the number of those users."""
        return {device: len(users) for device, users in self._links.items() if len(users) > 1}

    def users_in_two_arms(self, experiment: str) -> tuple[int, int]:
        """How many there are, and how many of them met two arms at the time of their first exposure."""
        first = self._first_exposures(experiment)
        in_two_arms, tied = set(), set()
        for exposure in self.exposures[experiment]:
            person = self._person(exposure.user)
            if exposure.arm.casefold().split() != first[person].arm.casefold().split():
                in_two_arms.add(person)
                if exposure.ts == first[person].ts:
                    tied.add(person)
        return len(in_two_arms), len(tied)

    def conversions_for(self, experiment: str, names: tuple[str | None, ...]) -> list[Conversion]:
        """The distinct conversions with one of these event names that are meant for the experiment."""
        distinct: dict[object, Conversion] = {}
        for name in names:
            for each in self.conversions.get(name, ()):
                identity = self._person(each.user), each.id or (each.ts, each.value)
                if each.experiment in (None, experiment) and each.ts <= distinct.get(identity, each).ts:
                    distinct[identity] = each
        return list(distinct.values())

    def join(self, experiment: str, conversions: list[Conversion], *, window: Micros, now: Micros) -> Joined:
        first = self._first_exposures(experiment)
        spellings = {_any_spelling(person): person for person in first}
        clues, respelled = JoinClues(), []
        outcomes: Counter[str] = Counter()
        for conversion in conversions:
            exposure = first.get(self._person(conversion.user))
            if exposure is None:
                outcomes["no_exposure"] += 1
                if exposed_as := spellings.get(_any_spelling(conversion.user)):
                    respelled.append((exposed_as, conversion.user))
            elif 0 <= conversion.ts - exposure.ts <= window:
                outcomes["counted"] += 1
            else:
                outcomes["before_exposure" if conversion.ts < exposure.ts else "after_window"] += 1
                if (step := gap_step(exposed_at=exposure.ts, converted_at=conversion.ts)) is not None:
                    clues.gaps[step] += 1
        for events in (self.exposures[experiment], conversions):
            for event in events[:: len(events) // _CLUES_SAMPLED + 1]:
                clues.sample(event)
        mature_users = sum(exposure.ts + window < now for exposure in first.values())
        return Joined(
            conversions=Conversions(**outcomes), clues=clues, mature_users=mature_users, respelled=respelled
        )

    def _first_exposures(self, experiment: str) -> dict[str, Exposure]:
        latest_first = sorted(self.exposures[experiment], key=lambda exposure: -exposure.ts)
        return {self._person(exposure.user): exposure for exposure in latest_first}

    def _person(self, user: str) -> str:
        for _ in range(_LINKS_FOLLOWED):
            user = self._owners.get(user, user)
        return user

    @cached_property
    def _owners(self) -> dict[str, str]:
        """Each anonymous id's first user. Of two ids that would own each other, the earlier link stands."""
        first_links = {
            device: min((ts, link_rank(user), user) for user, ts in users.items())
            for device, users in self._links.items()
        }
        owners: dict[str, str] = {}
        for device, (_, _, user) in sorted(first_links.items(), key=lambda link: link[1]):
            if owners.get(user) != device:
                owners[device] = user
        return owners


def _any_spelling(user: str) -> str:
    """The same for ids that differ only in case, Unicode form, dashes, quotes, padding or a trailing .0."""
    return _SPELLING.sub("", unicodedata.normalize("NFKC", user).casefold())
