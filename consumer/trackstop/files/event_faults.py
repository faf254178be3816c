"""What `check` finds wrong with a stream of events as a whole, beyond its single records."""

import unicodedata
from collections import Counter
from collections.abc import Iterator

from trackstop.files.trial_join import MOST_EVENTS, Joined, TrialJoin
from trackstop.model.events import Conversion, Event, Exposure, Rejected
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.report import Conversions
from trackstop.model.units import DAY, Micros
from trackstop.planner.broken_joins import broken_join
from trackstop.planner.data_warnings import currencies_message, placeholder_message

Fault = tuple[str, str]
"""A kind and a message. A kind that a report has too means the same there."""

# Without an experiment file, the busiest experiments and event names are tried.
_EXPERIMENTS_TRIED = 3
_NAMES_TRIED = 5
_ASSUMED_WINDOW = DAY

_BY_CHANCE = 0.02
"""Short ids of different users may differ only in case. This many for each counted conversion pass."""


class EventFaults:
    """Add every event and rejection first, and then ask. With `experiment`, only its own events matter."""

    def __init__(self, experiment: Experiment | None) -> None:
        self._experiment = experiment
        self._join = TrialJoin()
        self._with_placeholder = self._without_id = 0
        self._has_events = self._has_misfits = False
        self._unwanted_names: Counter[str] = Counter()
        self.conversions: Conversions | None = None
        """What became of the conversions of the experiment's goal. `faults` sets it."""

    def add(self, outcome: Event | Rejected) -> None:
        self._has_events |= not isinstance(outcome, Rejected)
        if isinstance(outcome, Rejected):
            self._has_misfits |= (
                outcome.reason in ("bad_field", "missing_field") and outcome.experiment is None
            )
            self._without_id += outcome.reason == "placeholder_id" and self._is_wanted(outcome)
        elif not isinstance(outcome, Exposure | Conversion):
            self._join.add(outcome)
        elif self._is_wanted(outcome):
            self._with_placeholder += outcome.had_placeholder
            self._join.add(outcome)
        elif len(self._unwanted_names) < MOST_EVENTS:
            self._unwanted_names.update(filter(None, (outcome.experiment, getattr(outcome, "metric", None))))

    def faults(self, now: Micros) -> Iterator[Fault]:
        if self._with_placeholder or self._without_id:
            message = placeholder_message(other_id=self._with_placeholder, without_id=self._without_id)
            yield "placeholder_ids", message
        if self._has_misfits and not self._has_events:
            yield (
                "no_events",
                "No record could be read as an event. --preset or --mapping names another format.",
            )
        yield from self._devices()
        yield from self._values()
        if self._experiment and self._has_events:
            yield from self._absences(self._experiment)
            yield from self._similar_names(self._experiment)
        by_size = Counter({name: len(exposures) for name, exposures in self._join.exposures.items()})
        for name, _ in by_size.most_common(_EXPERIMENTS_TRIED):
            yield from self._arms(name)
            yield from self._joins(name, now)
        if self._join.is_partial:
            yield "sample", f"These warnings rest on the first {MOST_EVENTS:,} events of each kind."

    def _is_wanted(self, outcome: Exposure | Conversion | Rejected) -> bool:
        experiment = self._experiment
        if experiment is None:
            return True
        if isinstance(outcome, Exposure):
            return outcome.experiment == experiment.name
        return outcome.experiment in (None, experiment.name) and bool(experiment.metrics_of(outcome.metric))

    def _devices(self) -> Iterator[Fault]:
        if shared := self._join.shared_devices():
            device = max(shared, key=shared.__getitem__)
            yield (
                "shared_devices",
                f"{len(shared):,} of the anonymous ids came with several users, such as {device!r} with "
                f"{shared[device]:,}. Events under such an id alone go to its first user.",
            )

    def _values(self) -> Iterator[Fault]:
        for name, conversions in self._join.conversions.items():
            if self._experiment and not sums_values(self._experiment, name):
                continue
            title = name or "the goal"
            if len(currencies := {each.currency for each in conversions if each.currency and each.value}) > 1:
                yield "mixed_currencies", currencies_message(title, sorted(currencies))
            problems = [each.value_problem for each in conversions if each.value_problem]
            if problems and not self._experiment:
                yield (
                    "unusable_values",
                    f"{len(problems):,} of the conversions of {title!r} have a value that cannot be used "
                    f"({problems[0]}). A gaussian metric leaves them out, and other metrics count them.",
                )

    def _absences(self, experiment: Experiment) -> Iterator[Fault]:
        exposures = self._join.exposures.get(experiment.name, [])
        if not exposures and not self._join.conversions:
            yield (
                "no_events",
                f"No event was an exposure to {experiment.name!r} or a conversion of its metrics.",
            )
        elif not exposures:
            yield "no_exposures", f"No event was an exposure to {experiment.name!r}."
        else:
            for name in dict.fromkeys(metric.name for metric in experiment.all_metrics):
                if not any(each in self._join.conversions for each in _event_names(experiment, name)):
                    yield "no_conversions", f"No event was a conversion of {name!r}."
            for name in experiment.covariates:
                if not any(name in (exposure.covariates or ()) for exposure in exposures):
                    yield "no_covariate", f"No exposure had the covariate {name!r}, so it saves nothing."

    def _similar_names(self, experiment: Experiment) -> Iterator[Fault]:
        names = {experiment.name, *(metric.name for metric in experiment.all_metrics)}
        by_letters = {_letters(name): name for name in names}
        for name, count in self._unwanted_names.most_common():
            if name not in names and (wanted := by_letters.get(_letters(name))):
                yield (
                    "similar_name",
                    f"{count:,} of the events name {name!r}, and do not count for {wanted!r}. "
                    "Names match exactly: send that one, or give an alias in a mapping.",
                )

    def _arms(self, experiment: str) -> Iterator[Fault]:
        users, tied = self._join.users_in_two_arms(experiment)
        if users:
            ties = f" For {tied:,} of them two arms have the same time, and a hash picks one." if tied else ""
            yield "two_arms", f"{users:,} of the users of {experiment!r} appeared in two arms or more.{ties}"

    def _joins(self, experiment: str, now: Micros) -> Iterator[Fault]:
        for metric, names in self._metrics():
            conversions = self._join.conversions_for(experiment, names)
            joined = self._join.join(experiment, conversions, window=metric.window, now=now)
            if self._experiment and metric is self._experiment.metric:
                self.conversions = joined.conversions
            if message := _respelled(joined) or broken_join(
                joined.conversions, joined.clues, window=metric.window, mature_users=joined.mature_users
            ):
                yield "unmatched_conversions", f"For {metric.title!r} in {experiment!r}: {message}"

    def _metrics(self) -> list[tuple[Metric, tuple[str | None, ...]]]:
        """One metric for each event name, with the names that its conversions have."""
        if experiment := self._experiment:
            by_name = {metric.name: metric for metric in reversed(experiment.all_metrics)}
            return [(metric, _event_names(experiment, name)) for name, metric in by_name.items()]
        by_size = Counter({name: len(conversions) for name, conversions in self._join.conversions.items()})
        return [
            (Metric(name=name or "the goal", window=_ASSUMED_WINDOW), (name,))
            for name, _ in by_size.most_common(_NAMES_TRIED)
        ]


def sums_values(experiment: Experiment, event_name: str | None) -> bool:
    return any(metric.reducer.takes_values for metric in experiment.metrics_of(event_name))


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def _event_names(experiment: Experiment, name: str) -> tuple[str | None, ...]:
    return (name, None) if name == experiment.metric.name else (name,)


def _respelled(joined: Joined) -> str | None:
    """`check` has the ids themselves, so it can give an example."""
    if len(joined.respelled) <= _BY_CHANCE * joined.conversions.counted:
        return None
    exposed, converted = joined.respelled[0]
    return (
        f"{len(joined.respelled):,} of the conversions met no user only because the id is in another letter "
        f"case or form, such as {converted!r} for {exposed!r}. Ids match exactly, so send them in one form."
    )
