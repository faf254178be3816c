"""What `apply` tells an operator beside its result."""

import shlex
from collections.abc import Iterator, Sequence

from trackstop.model.experiment import Experiment
from trackstop.model.units import Micros
from trackstop.planner.data_warnings import assumed_goal_message
from trackstop.planner.differences import Difference


def advice_on(experiment: Experiment, changes: Sequence[Difference], now: Micros) -> Iterator[str]:
    if added := [change.label for change in changes if change.label and not change.field and change.new]:
        yield f"To count {', '.join(added)}, run: trackstop rebuild {shlex.quote(experiment.name)}"
    yield from (assumed_goal_message(metric) for metric in experiment.guardrails if metric.goal_is_assumed)
    if experiment.power is not None or experiment.cycle:
        from trackstop.simulation import cut_short  # Only now, since SciPy is slow to load.

        yield from cut_short.without_means(experiment, now)
        yield from cut_short.within_cycle(experiment, now)
