"""What `check` finds wrong with a stream of events as a whole. It counts a sample as `analyze` would."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping, Sized
from itertools import chain
from typing import TypeVar

from msgspec.structs import replace

from trackstop.files.count_log import count_log
from trackstop.files.database import Database, open_database
from trackstop.files.log_loader import concerns
from trackstop.files.logs import DecodedLog
from trackstop.files.notes import ReadNotes
from trackstop.model import limits
from trackstop.model.counts import Counts
from trackstop.model.events import Conversion, Event, Exposure, Identify, Rejected
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.report import Conversions
from trackstop.model.units import DAY, Micros
from trackstop.planner.broken_joins import broken_join
from trackstop.planner.data_warnings import currencies_message, placeholder_message
from trackstop_allocator.common.fields import loosely
from trackstop_allocator.errors import InvalidInputError

MOST_EVENTS = 200_000
"""Of each kind. Later ones are left out."""

_Name = TypeVar("_Name")
Fault = tuple[str, str]
"""A kind and a message. A kind that a report has too means the same there."""

# Without an experiment file, the busiest experiments and event names are tried.
_EXPERIMENTS_TRIED = 3
_NAMES_TRIED = 5
_ASSUMED_WINDOW = DAY

_BY_CHANCE = 0.02
"""Short ids of different users may differ only in case. This many for each counted conversion pass."""
_SPELLING = re.compile(r"""^[\s"'{]*0*|(\.0+)?[\s"'}]*$|-""")


class EventFaults:
    """Add every event and rejection first, and then ask. With `experiment`, only its own events matter."""

    def __init__(self, experiment: Experiment | None, now: Micros) -> None:
        self._experiment, self._now = experiment, now
        self._exposures: defaultdict[str, list[Exposure]] = defaultdict(list)
        """By experiment."""
        self._conversions: defaultdict[str | None, list[Conversion]] = defaultdict(list)
        """By source, or without an experiment by event name."""
        self._links: list[Identify] = []
        """Those of events of every kind."""
        self._added: Counter[type] = Counter()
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
            if outcome.reason == "placeholder_id":
                self._without_id += not self._experiment or concerns(self._experiment, outcome)
        elif isinstance(outcome, Identify):
            self._keep(outcome)
        elif self._is_wanted(outcome):
            self._with_placeholder += outcome.had_placeholder
            self._keep(outcome)
        elif len(self._unwanted_names) < MOST_EVENTS:
            self._unwanted_names.update(filter(None, (outcome.experiment, getattr(outcome, "metric", None))))

    def faults(self) -> Iterator[Fault]:
        if self._with_placeholder or self._without_id:
            message = placeholder_message(other_id=self._with_placeholder, without_id=self._without_id)
            yield "placeholder_ids", message
        if self._has_misfits and not self._has_events:
            yield (
                "no_events",
                "No record could be read as an event. --preset or --mapping names another format.",
            )
        yield from self._devices()
        if self._experiment is None:
            yield from self._values()
        elif self._has_events:
            yield from self._absences(self._experiment)
            yield from self._similar_names(self._experiment)
        try:
            for name in _busiest(self._exposures, _EXPERIMENTS_TRIED):
                yield from self._as_analyzed(self._experiment) if self._experiment else self._guessed(name)
        except InvalidInputError as error:
            yield "data_file", f"The events could not be counted: {error}."
        if any(count > MOST_EVENTS for count in self._added.values()):
            yield "sample", f"These warnings rest on the first {MOST_EVENTS:,} events of each kind."

    def _is_wanted(self, event: Exposure | Conversion) -> bool:
        experiment = self._experiment
        if experiment is None:
            return True
        if isinstance(event, Exposure):
            return event.experiment == experiment.name
        return bool(experiment.sources_of(event))

    def _keep(self, event: Event) -> None:
        self._added[type(event)] += 1
        if self._added[type(event)] > MOST_EVENTS:
            return
        if event.anonymous_id:
            self._links.append(Identify(event.user, event.anonymous_id, event.ts))
        if isinstance(event, Exposure):
            self._exposures[event.experiment].append(event)
        elif isinstance(event, Conversion):
            sources = self._experiment.sources_of(event) if self._experiment else [event.metric]
            for source in sources:
                self._conversions[source].append(event)

    def _devices(self) -> Iterator[Fault]:
        pairs = dict.fromkeys((link.anonymous_id, link.user) for link in self._links)
        users = Counter(device for device, _ in pairs)
        if shared := [device for device, count in users.most_common() if count > 1]:
            yield (
                "shared_devices",
                f"{len(shared):,} of the anonymous ids came with several users, such as {shared[0]!r} with "
                f"{users[shared[0]]:,}. Events under such an id alone go to its first user.",
            )

    def _values(self) -> Iterator[Fault]:
        """Without an experiment, the values of any event may be summed."""
        for name, conversions in self._conversions.items():
            title = name or "the goal"
            if len(currencies := {each.currency for each in conversions if each.currency and each.value}) > 1:
                yield "mixed_currencies", currencies_message(title, sorted(currencies))
            if problems := [each.value_problem for each in conversions if each.value_problem]:
                yield (
                    "unusable_values",
                    f"{len(problems):,} of the conversions of {title!r} have a value that cannot be used "
                    f"({problems[0]}). A gaussian metric leaves them out, and other metrics count them.",
                )

    def _absences(self, experiment: Experiment) -> Iterator[Fault]:
        exposures = self._exposures.get(experiment.name, [])
        if not exposures and not self._conversions:
            yield (
                "no_events",
                f"No event was an exposure to {experiment.name!r} or a conversion of its metrics.",
            )
        elif not exposures:
            yield "no_exposures", f"No event was an exposure to {experiment.name!r}."
        else:
            for name in experiment.sources:
                if name not in self._conversions:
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

    def _as_analyzed(self, experiment: Experiment) -> Iterator[Fault]:
        counts = yield from self._counted(experiment, chain(*self._conversions.values()), with_arms=True)
        self.conversions = counts.conversions
        for metric in experiment.all_metrics:
            if (counted := counts.of(metric)) and len(counted.currencies) > 1:
                yield "mixed_currencies", currencies_message(metric.title, counted.currencies)
        # A count accounts only for its goal's conversions, so each further source takes a turn as the goal.
        for source in experiment.sources[1:]:
            metric = next(each for each in experiment.all_metrics if each.source == source)
            goal = replace(metric, label="", per=None)
            trial = replace(experiment, metric=goal, guardrails=(), metrics=())
            yield from self._counted(trial, self._conversions.get(source, ()), title=metric.title)

    def _guessed(self, experiment: str) -> Iterator[Fault]:
        arms = Counter(exposure.arm for exposure in self._exposures[experiment])
        made_up = Experiment(name=experiment, arms=distinct_arms(arms), metric=Metric(name=""))
        for turn, name in enumerate(_busiest(self._conversions, _NAMES_TRIED) or [None]):
            trial = replace(made_up, metric=Metric(name=name or "the goal", window=_ASSUMED_WINDOW))
            yield from self._counted(trial, self._conversions.get(name, ()), with_arms=turn == 0)

    def _counted(
        self,
        experiment: Experiment,
        conversions: Iterable[Conversion],
        *,
        with_arms: bool = False,
        title: str = "",
    ) -> Generator[Fault, None, Counts]:
        """The faults that a count shows, and then the count."""
        log = DecodedLog(decoded=chain(self._exposures[experiment.name], conversions, self._links))
        with open_database() as database:
            counts = count_log(experiment, [log], database, ReadNotes(), now=self._now, as_of=None)
            if with_arms and counts.users_in_two_arms:
                yield "two_arms", _two_arms(database, experiment, counts.users_in_two_arms)
            if message := _unmatched(database, experiment, counts):
                where = f"For {title or experiment.metric.name!r} in {experiment.name!r}"
                yield "unmatched_conversions", f"{where}: {message}"
        return counts


def distinct_arms(seen: Mapping[str, int]) -> tuple[str, ...]:
    """The arms of an experiment that is made up from records: one spelling of each, the busiest first."""
    spellings: dict[str, str] = {}
    for name, _ in Counter(seen).most_common():
        spellings.setdefault(loosely(name), name)
    return tuple(spellings.values())[: limits.MAX_ARMS]


def _busiest(events: Mapping[_Name, Sized], most: int) -> list[_Name]:
    return sorted(events, key=lambda name: -len(events[name]))[:most]


def _two_arms(database: Database, experiment: Experiment, users: int) -> str:
    segments = len(experiment.segment_names)
    (tied,) = database.row(f"""SELECT count(DISTINCT person)
        FROM repeated_exposures AS other JOIN first_exposures AS first USING (person, ts)
        WHERE other.cell // {segments} <> first.cell // {segments}""")
    ties = f" For {tied:,} of them two arms have the same time, and a hash picks one." if tied else ""
    return f"{users:,} of the users of {experiment.name!r} appeared in two arms or more.{ties}"


def _unmatched(database: Database, experiment: Experiment, counts: Counts) -> str | None:
    """`check` may show the ids themselves, so it can give an example where a report cannot."""
    assert counts.conversions and counts.clues
    exposed = {_any_spelling(user): user for (user,) in database.run("SELECT person FROM firsts ORDER BY 1")}
    unmatched = "SELECT DISTINCT user_id, ts FROM candidates WHERE delay IS NULL AND name = 0 ORDER BY 2, 1"
    respelled = [user for user, _ in database.run(unmatched) if _any_spelling(user) in exposed]
    if len(respelled) <= _BY_CHANCE * counts.conversions.counted:
        window, mature_users = experiment.metric.window, float(counts.mature_users.sum())
        return broken_join(counts.conversions, counts.clues, window=window, mature_users=mature_users)
    return (
        f"{len(respelled):,} of the conversions met no user only because the id is in another letter case "
        f"or form, such as {respelled[0]!r} for {exposed[_any_spelling(respelled[0])]!r}. "
        "Ids match exactly, so send them in one form."
    )


def _any_spelling(user: str) -> str:
    """The same for ids that differ only in case, Unicode form, dashes, quotes, padding or a trailing .0."""
    return _SPELLING.sub("", unicodedata.normalize("NFKC", user).casefold())


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))
