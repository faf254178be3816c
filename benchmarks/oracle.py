"""The oracle's speed beside SciPy's SLSQP, on the same Bernoulli problems: python -m benchmarks.oracle

SLSQP evaluates each arm's cost with this project's own inner solver, so only the outer method differs. It
runs twice: with its default finite differences, and with exact gradients handed to it.
"""

import math
import os
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.optimize import minimize

from benchmarks.reproduction.published import BOOKING_MEANS, BOOKING_SHARES
from benchmarks.table import Row, print_table
from trackstop.inference.paper.families import Bernoulli
from trackstop.inference.paper.glr import compare, glr
from trackstop.inference.paper.oracle import Game, solve
from trackstop.model.experiment import Mode
from trackstop.model.sums import Floats

MODES: tuple[Mode, ...] = ("active", "proportional", "agnostic")
PATIENCE = 12.0
"""Seconds after which SLSQP is stopped. Its ratio is then a lower bound."""


class Enough(Exception):
    """SLSQP has matched the oracle, or its time is up."""


def seconds(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return statistics.median(times)


def slsqp(
    means: Floats, shares: Floats, mode: Mode, optimum: float, *, gradients: bool
) -> tuple[float, bool]:
    """Its seconds to come within 1e-6 of the `optimum` value, and whether it did. It need prove nothing."""
    game = Game(compare(Bernoulli(), means, shares), shares, mode)
    even = game.feasible(game.unknowns(np.ones_like(means)))
    unit, best, last = game.respond(even).cost.min(), 0.0, {}

    def respond(point: Floats) -> tuple[Floats, Floats]:
        nonlocal best
        if (key := point.tobytes()) not in last:
            x = point[:-1].reshape(even.shape)
            reply = game.respond(x)
            last.clear()
            last[key] = x, reply
            if np.abs(x.sum(0) / game.budgets() - 1).max() < 1e-9:
                best = max(best, reply.cost.min())
            if best >= optimum * (1 - 1e-6) or time.process_time() - start > PATIENCE:
                raise Enough
        return last[key]

    def slopes(point: Floats) -> Floats:
        x, reply = respond(point)
        rows = (game.gains(x, reply.divergences) / x).reshape(len(reply.cost), -1) / unit
        return np.column_stack((rows, -np.ones(len(rows))))

    sums = np.column_stack((np.tile(np.eye(even.shape[1]), len(even)), np.zeros(even.shape[1])))
    downhill = np.append(np.zeros(even.size), -1.0)
    above = {"type": "ineq", "fun": lambda point: respond(point)[1].cost / unit - point[-1]}
    start = time.process_time()
    with suppress(Enough):
        minimize(
            lambda point: -point[-1],
            np.append(even, 1.0),
            jac=lambda _: downhill,
            method="SLSQP",
            bounds=[(1e-10, 1)] * even.size + [(0, None)],
            constraints=[
                above | {"jac": slopes} if gradients else above,
                {"type": "eq", "fun": lambda point: sums @ point - game.budgets(), "jac": lambda _: sums},
            ],
            options={"ftol": 1e-12, "maxiter": 10_000},
        )
    elapsed = time.process_time() - start
    if best > optimum * (1 + 1.1e-6):
        raise SystemExit(f"SLSQP beat the oracle by more than its duality gap in the {mode} mode")
    return elapsed, best >= optimum * (1 - 1e-6)


def measure(means: Floats, shares: Floats, mode: Mode, target_ms: float) -> Iterator[Row]:
    name = f"K = {len(means) - 1}, J = {len(shares)}, {mode}"
    call = partial(solve, Bernoulli(), means, shares, shares, mode)
    solved = call()
    value = float(glr(Bernoulli(), solved.weights, means, shares).min())
    if solved.duality_gap > 1e-6 or not math.isclose(value * solved.characteristic_time, 1, rel_tol=1e-9):
        raise SystemExit(f"{name}: the oracle's answer does not hold up (gap {solved.duality_gap:.1e})")
    ours = seconds(call, 25)
    yield Row(f"{name}: oracle", f"{1e3 * ours:.2f} ms", f"{target_ms} ms", 1e3 * ours <= target_ms)
    for gradients in (False, True):
        runs = [
            slsqp(means, shares, mode, value, gradients=gradients) for _ in range(5 if means.size < 50 else 1)
        ]
        theirs, matched = statistics.median(run[0] for run in runs), runs[0][1]
        result = f"{theirs / ours:,.0f}×" if matched else f"over {theirs / ours:,.0f}× (it did not get there)"
        if gradients:
            yield Row(f"{name}: speed over SLSQP given exact gradients", result)
        else:
            yield Row(f"{name}: speed over SLSQP", result, "10×", theirs >= 10 * ours)


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    rates, lifts = (
        rng.uniform(0.02, 0.1, 50),
        np.append(0, rng.uniform(0.02, 0.2, 20) * rng.choice((-1, 1), 20)),
    )
    large = rates * (1 + lifts[:, None]) * rng.uniform(0.9, 1.1, (21, 50)), rng.dirichlet(np.full(50, 10))
    for mode in MODES:
        yield from measure(BOOKING_MEANS, BOOKING_SHARES, mode, 10)
    for mode in MODES:
        yield from measure(*large, mode, 250)

    problem = BOOKING_SHARES, BOOKING_SHARES, "proportional"
    start = solve(Bernoulli(), BOOKING_MEANS, *problem).weights
    moved = BOOKING_MEANS + rng.normal(0, 2e-5, start.shape)
    warm = seconds(partial(solve, Bernoulli(), moved, *problem, start=start), 200)
    statistic = seconds(partial(glr, Bernoulli(), 1e7 * start, moved, BOOKING_SHARES), 200)
    yield Row("K = 2, J = 4: oracle from a warm start", f"{1e3 * warm:.2f} ms")
    yield Row("K = 2, J = 4: GLR of every arm", f"{1e3 * statistic:.2f} ms")


if __name__ == "__main__":
    print_table(rows())
