"""Compares the store's counts with the slow reference."""

import time
from contextlib import closing

from tests.support import agreement
from trackstop.service.experiments import Experiments
from trackstop_allocator.errors import TrackstopError


def wrong_counts(redis_url, runs, *, patience):
    """A sentence for each experiment whose counts do not come to agree, with every user mature."""
    deadline = time.monotonic() + patience
    problems = []
    for run in runs:
        while (problem := _difference(redis_url, run)) and time.monotonic() < deadline:
            time.sleep(1)
        if problem:
            problems.append(f"{run.experiment.name}: {problem}")
    return problems


def _difference(redis_url, run):
    """Every sum of every metric, by epoch, arm and segment."""
    state = ""
    try:
        with closing(Experiments(redis_url, create=False)) as store:
            entry = store.catalog.entry(run.experiment.name)
            counts = store.counts(entry)
        state = f" (stopped at {entry.history.stopped_at}, finished at {entry.finished_at})"
        assert not counts.faults, counts.faults
        assert not counts.losses, counts.losses
        if run.events:
            agreement.assert_agrees(counts, run.experiment, run.events, conversions=False, precision=1e-6)
        else:
            assert not counts.users.any()
    except (AssertionError, ValueError, TrackstopError) as error:
        return f"{type(error).__name__}: {error}{state}"
    return None
