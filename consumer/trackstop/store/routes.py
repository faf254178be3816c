"""Which tallies take which events. It is worked out once for each state of the catalog."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from trackstop.model.experiment import sums_values
from trackstop.model.units import Micros
from trackstop.store import layout, specs
from trackstop.store.stored_experiment import StoredExperiment, Tally


@dataclass(frozen=True, slots=True, kw_only=True)
class Target:
    """One tally, with what an exposure needs to know of it."""

    tally: int
    started_at: Micros
    counts_from: Micros
    shortest_wait: Micros
    own_lateness: Micros | None
    """The experiment's `lateness`, if it is not the one in the tally's spec."""
    covariates: Sequence[str]
    is_plain: bool
    """Its exposures need neither of the last two."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Listener:
    """One tally, with what a conversion or an identify event needs to know of it."""

    entry: StoredExperiment
    tally: Tally
    is_goal: bool = False
    sums_values: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class Route:
    """Where the conversions of one event name go, or the identify events."""

    event: int
    listeners: Sequence[Listener]
    is_shared: bool
    """One copy of the event serves all listeners. Otherwise each gets its own."""
    since: int
    generation: int
    lateness: Micros
    sums_values: bool
    goals: Sequence[int]
    """The tallies whose goal it is."""
    overridden: frozenset[str]

    @classmethod
    def of(cls, event: int, listeners: Sequence[Listener], *, is_shared: bool) -> "Route":
        experiments = [listener.entry.experiment for listener in listeners]
        return cls(
            event=event,
            listeners=listeners,
            is_shared=is_shared,
            since=max(listener.tally.since for listener in listeners),
            generation=max(listener.tally.generation for listener in listeners),
            lateness=max(experiment.lateness for experiment in experiments),
            sums_values=any(listener.sums_values for listener in listeners),
            goals=[listener.tally.id for listener in listeners if listener.is_goal],
            overridden=frozenset(user for experiment in experiments for user, _ in experiment.overrides),
        )

    def for_ids(self, *ids: str | None) -> "Route | None":
        """Without the experiments that override one of these ids."""
        if self.overridden.isdisjoint(ids):
            return self
        others = [
            listener
            for listener in self.listeners
            if not any(user in ids for user, _ in listener.entry.experiment.overrides)
        ]
        return Route.of(self.event, others, is_shared=False) if others else None


def targets(entry: StoredExperiment, *, holds_backfills: bool) -> tuple[Target, ...]:
    def target(tally: Tally) -> Target:
        metrics, lateness = entry.metrics_in(tally), entry.experiment.lateness
        own_lateness = None if lateness == tally.lateness else lateness
        covariates = specs.covariate_names(metrics)
        return Target(
            tally=tally.id,
            started_at=tally.started_at if holds_backfills else 0,
            counts_from=tally.counts_from,
            shortest_wait=min(metric.window for metric in metrics) + lateness,
            own_lateness=own_lateness,
            covariates=covariates,
            is_plain=own_lateness is None and not covariates,
        )

    return tuple(map(target, entry.tallies))


def conversion_routes(
    entries: Iterable[StoredExperiment], *, private: bool
) -> dict[tuple[str | None, str | None], Route]:
    """By a conversion's experiment and metric."""
    listeners: dict[tuple[str | None, str], list[Listener]] = defaultdict(list)
    goals = {}
    for entry in entries:
        goal = goals[entry.name] = entry.experiment.metric.source
        for tally in entry.tallies:
            metrics = entry.metrics_in(tally)
            for name in {metric.source for metric in metrics}:
                listener = Listener(
                    entry=entry, tally=tally, is_goal=name == goal, sums_values=sums_values(metrics, name)
                )
                listeners[entry.name, name].append(listener)
                listeners[None, name].append(listener)
    routes: dict[tuple[str | None, str | None], Route] = {
        (experiment, name): Route.of(specs.event_number(name), found, is_shared=not (experiment or private))
        for (experiment, name), found in listeners.items()
    }
    return routes | {(experiment, None): routes[experiment, goal] for experiment, goal in goals.items()}


def identify_route(entries: Iterable[StoredExperiment], *, private: bool) -> Route | None:
    listeners = [Listener(entry=entry, tally=tally) for entry in entries for tally in entry.tallies]
    return Route.of(layout.EVERY_EVENT, listeners, is_shared=not private) if listeners else None
