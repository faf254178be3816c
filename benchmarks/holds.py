"""Whether missing events hold a decision back, and ordinary traffic does not. Exits 1 if either fails.

Each run sends four days of events through the consumer's pipeline into a real Valkey, and the planner looks
every two hours. The arm sells 15% against 10%.
"""

import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks import study
from tests.store.harness import START, Store
from tests.support.redis_servers import RedisServer
from trackstop.model.events import Conversion, Event, Exposure
from trackstop.model.units import DAY, HOUR, MINUTE, SECOND, Micros
from trackstop.planner import lifecycle
from trackstop.planner.assessment import Assessment
from trackstop.planner.step import step

_HOURS, _USERS_AN_HOUR = 96, 100
_EXPERIMENT = study.experiment_with(
    1,
    external=True,
    margin="30%",
    power=0.8,
    metric={"name": "purchase"},
    guardrails={"errors": {"name": "error", "goal": "decrease", "tolerance": 0.04}},
)


class Outcome(NamedTuple):
    held: bool
    """At some look from the second day on, events seemed to be missing."""
    shipped: bool


@dataclass(frozen=True)
class Traffic:
    night: float = 1.0
    """The traffic of eight hours a day, as a part of the usual."""
    last_hour: int = _HOURS
    bursts_a_day: float = 0.0
    """With bursts, errors come only in them, for ten minutes, from users and from 200 strangers."""
    errors: tuple[float, float] = (0.05, 0.05)
    errors_lost: tuple[int, int] = (0, 0)
    """From one hour to another."""
    late_exposures: float = 0.0
    """This part of them comes two hours late."""

    def __call__(self, rng: np.random.Generator) -> Outcome:
        waiting = sorted(self._events(rng), key=lambda pair: -pair[0])
        history = unjudged = lifecycle.start(_EXPERIMENT, now=START, by="study")
        held = shipped = False
        with RedisServer(valkey=True) as server, Store(server.url) as store:
            store.apply(_EXPERIMENT)
            for elapsed in range(0, (_HOURS + 4) * HOUR, HOUR // 2):
                store.now, arrived = START + elapsed, []
                while waiting and waiting[-1][0] <= store.now:
                    arrived.append(waiting.pop()[1])
                store.fold(*arrived)
                store.pass_time(elapsed / SECOND)
                store.tidy()
                if elapsed % (2 * HOUR) == 0:
                    store.compact(_EXPERIMENT.name)
                    counts = store.counts(_EXPERIMENT.name)
                    stepped = step(history, counts, store.now)
                    history, shipped = stepped.history, shipped or stepped.decision.action == "ship"
                    streams = Assessment(unjudged, counts).streams.values()
                    has_gap = any(stream.gaps for found in streams for stream in found)
                    held |= elapsed >= DAY and (has_gap or counts.is_at_fault)
        return Outcome(held, shipped)

    def _events(self, rng: np.random.Generator) -> list[tuple[Micros, Event]]:
        """Each with its time of arrival."""
        hours = np.arange(self.last_hour)
        hours = hours.repeat(rng.poisson(_USERS_AN_HOUR * np.where(hours % 24 >= 16, self.night, 1)))
        bursts = rng.choice(hours, rng.poisson(self.bursts_a_day * _HOURS / 24)) * HOUR + START
        errors = [
            Conversion(f"stranger{number}", int(burst + rng.integers(10 * MINUTE)), "error")
            for burst in bursts
            for number in range(200)
        ]
        events: list[tuple[Micros, Event]] = []
        for number, ts in enumerate((START + hours * HOUR + rng.integers(HOUR, size=len(hours))).tolist()):
            user, arm = f"user{number}", int(rng.integers(2))
            exposure = Exposure(_EXPERIMENT.name, user, _EXPERIMENT.arms[arm], ts)
            events.append((ts + 2 * HOUR * (rng.random() < self.late_exposures), exposure))
            if rng.random() < (0.1, 0.15)[arm]:
                bought = ts + int(rng.exponential(10 * MINUTE))
                events.append((bought, Conversion(user, bought, "purchase")))
            in_burst = ((bursts <= ts) & (ts < bursts + 10 * MINUTE)).any()
            if in_burst if self.bursts_a_day else rng.random() < self.errors[arm]:
                errors.append(Conversion(user, ts + MINUTE, "error"))
        first, last = (START + hour * HOUR for hour in self.errors_lost)
        return events + [(error.ts, error) for error in errors if not first <= error.ts < last]


ORDINARY = {
    "nights with 2% of the traffic": Traffic(night=0.02),
    "errors in six bursts a day, and none between": Traffic(bursts_a_day=6),
    "3% of exposures two hours late": Traffic(late_exposures=0.03),
    "a campaign that ends on the third day": Traffic(last_hour=60),
}
FAULTY = {
    "errors of 2% against 10%, lost for the first two days": Traffic(errors=(0.02, 0.1), errors_lost=(0, 48)),
    "the same, lost from the sixth hour on": Traffic(errors=(0.02, 0.1), errors_lost=(6, 999)),
    "90% of exposures two hours late": Traffic(late_exposures=0.9),
}


def main() -> int:
    given, checks = study.options(__doc__, runs=100).parse_args(), study.Checks()
    study.print_header("traffic", "should", "held at some look", "ships")
    for name, traffic in (ORDINARY | FAULTY).items():
        if study.wanted(name, given):
            held, shipped = zip(*study.measure(name, traffic, given).runs, strict=True)
            if name in ORDINARY:
                rates = checks.at_most(name, held, 0.01), checks.at_least(name, shipped, 0.9)
            else:
                rates = study.rate_of(held), checks.at_most(name, shipped, _EXPERIMENT.delta)
            study.print_row([name, "ship" if name in ORDINARY else "not ship", *rates])
    return checks.exit_status()


if __name__ == "__main__":
    sys.exit(main())
