"""Every computation of the reproduction, as jobs that each fill one process for a while."""

import math
import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from benchmarks.reproduction import published
from trackstop.inference.paper.families import Bernoulli
from trackstop.inference.paper.glr import glr, users_to_cross
from trackstop.inference.paper.oracle import solve
from trackstop.model.experiment import Experiment, Metric, Mode, Segment, Threshold
from trackstop.model.sums import Floats
from trackstop.simulation.paper import Crossings, Instances, play
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.trials.engine import Run, Sampler
from trackstop.simulation.trials.runner import watched_trial

SEED = 0
DELTA = 0.1
RISKS = (0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001)
RULES: dict[str, tuple[Mode, Sampler]] = {
    "active": ("active", "track_and_stop"),
    "proportional": ("proportional", "track_and_stop"),
    "agnostic": ("agnostic", "track_and_stop"),
    "oblivious": ("oblivious", "track_and_stop"),
    "BC-ABC": ("agnostic", "best_challenger"),
    "uniform": ("agnostic", "uniform"),
}
COMPARED = tuple(published.TABLE_1)

Case = tuple[Floats, Floats, Floats]
"""Means [A, J], importances [J] and shares [J]."""
Key = tuple[str, str]
"""A study, and the rule or threshold within it."""

FIGURE_2: Case = published.FIGURE_2_MEANS, published.FIGURE_2_IMPORTANCES, published.FIGURE_2_SHARES
BOOKING: Case = published.BOOKING_MEANS, published.BOOKING_SHARES, published.BOOKING_SHARES


@dataclass(frozen=True)
class Sizes:
    figure_runs: int = 300
    figure_cap: int = 100_000
    calibration_runs: int = 5_000
    proven_runs: int = 1_000
    calibration_cap: int = 10_000
    table_instances: int = 3_000
    table_round_runs: int = 400
    table_round_cap: int = 30_000
    table_batch_runs: int = 400
    table_batch_cap: int = 1_000_000
    booking_runs: int = 100
    booking_cap: int = 1_000_000_000


QUICK = Sizes(3, 200, 20, 10, 100, 8, 4, 100, 4, 2_000, 2, 2_000)


def jobs(sizes: Sizes) -> dict[Key, Callable[[np.random.Generator], Any]]:
    """The longest come first, so that the cores finish together."""
    table = random_cases(sizes.table_instances)
    studies = {
        "table rounds": (by_round, table[: sizes.table_round_runs], sizes.table_round_cap),
        "figure rounds": (by_round, [FIGURE_2] * sizes.figure_runs, sizes.figure_cap),
        "table batches": (in_batches, table[: sizes.table_batch_runs], sizes.table_batch_cap),
        "booking": (in_batches, [BOOKING] * sizes.booking_runs, sizes.booking_cap),
        "figure batches": (in_batches, [FIGURE_2] * sizes.figure_runs, sizes.figure_cap),
    }
    work: dict[Key, Callable[[np.random.Generator], Any]] = {}
    work["calibration", "stylised"] = partial(
        calibrate, "stylised", sizes.calibration_runs, sizes.calibration_cap
    )
    work["calibration", "proven"] = partial(calibrate, "proven", sizes.proven_runs, sizes.calibration_cap)
    for study, (function, cases, cap) in studies.items():
        for rule in RULES if study == "booking" else COMPARED:
            work[study, rule] = partial(function, cases, rule, cap)
    for rule in ("active", "proportional", "agnostic", "uniform"):
        work["table bounds", rule] = partial(bounds, table, rule)
    return work


def run(key: Key, job: Callable[[np.random.Generator], Any]) -> tuple[Any, float]:
    """The job's result and its CPU seconds. Its random numbers depend on its name alone."""
    start = time.process_time()
    result = job(np.random.default_rng([SEED, zlib.crc32(" ".join(key).encode())]))
    return result, time.process_time() - start


def random_cases(count: int) -> list[Case]:
    """K = 2, J from 2 to 10, uniform means, and Dirichlet(10) shares that are also the importances."""
    rng, cases = np.random.default_rng(SEED), []
    for _ in range(count):
        shares = rng.dirichlet(np.full(rng.integers(2, 11), 10.0))
        cases.append((rng.random((3, len(shares))), shares, shares))
    return cases


def by_round(cases: Sequence[Case], rule: str, cap: int, rng: np.random.Generator) -> Crossings:
    mode, sampler = RULES[rule]
    return play(_stack(cases), rng, mode=mode, sampler=sampler, log_deltas=[math.log(DELTA)], max_users=cap)


def in_batches(cases: Sequence[Case], rule: str, cap: int, rng: np.random.Generator) -> list[Run]:
    """Through the planner's own step, as the live service runs `method = "glr"`."""
    mode, sampler = RULES[rule]
    outcomes = []
    for means, importances, shares in cases:
        experiment = Experiment(
            name="paper",
            arms=("control", "first", "second"),
            metric=Metric(name="click"),
            segments=tuple(
                Segment(name=str(index), share=share, importance=importance)
                for index, (share, importance) in enumerate(
                    zip(shares.tolist(), importances.tolist(), strict=True)
                )
            ),
            mode=mode,
            method="glr",
            delta=DELTA,
        )
        outcomes.append(watched_trial(experiment, Traffic(means=means), sampler, cap)(rng))
    return outcomes


def calibrate(kind: Threshold, runs: int, cap: int, rng: np.random.Generator) -> Crossings:
    instances = _stack([(rng.random((3, 1)), np.ones(1), np.ones(1)) for _ in range(runs)])
    return play(instances, rng, mode="agnostic", kind=kind, log_deltas=np.log(RISKS).tolist(), max_users=cap)


def bounds(cases: Sequence[Case], rule: str, _: np.random.Generator) -> Floats:
    return np.array([practical_bound(characteristic_time(case, rule)) for case in cases])


def characteristic_time(case: Case, rule: str) -> float:
    """T* in the rule's mode; for `uniform`, the users per unit of GLR under an even split."""
    means, importances, shares = case
    if rule == "uniform":
        return 1 / float(
            glr(Bernoulli(), np.tile(shares / len(means), (len(means), 1)), means, importances).min()
        )
    return solve(Bernoulli(), means, importances, shares, RULES[rule][0]).characteristic_time


def practical_bound(characteristic_time: float) -> float:
    # The stylised threshold is the same for any numbers of arms and segments.
    return users_to_cross("stylised", characteristic_time, math.log(DELTA), arms=3, segments=1)


def _stack(cases: Sequence[Case]) -> Instances:
    width = max(len(shares) for *_, shares in cases)
    means, importances, shares = (
        np.stack(
            [np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, width - part.shape[-1])]) for part in parts], -1
        )
        for parts in zip(*cases, strict=True)
    )
    return Instances(family=Bernoulli(), means=means, importances=importances, shares=shares)
