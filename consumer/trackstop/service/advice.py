"""What `apply` tells an operator beside its result."""

import shlex
from collections.abc import Iterator, Sequence

from trackstop.model.experiment import Experiment
from trackstop.planner.differences import Difference


def advice_on(experiment: Experiment, changes: Sequence[Difference]) -> Iterator[str]:
    if added := [change.label for change in changes if change.label and not change.field and change.new]:
        yield f"To count {', '.join(added)}, run: trackstop rebuild {shlex.quote(experiment.name)}"
