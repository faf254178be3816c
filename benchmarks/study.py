"""What the statistical benchmarks share: the paper's traffic, their options, and a cache of results."""

import argparse
import hashlib
import pickle
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import binomtest

from trackstop.config.experiment_schema import parse_experiment
from trackstop.model.experiment import Experiment
from trackstop.simulation.engine import Outcome
from trackstop.simulation.runner import Summary
from trackstop.simulation.workers import in_parallel

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# The four parts of the day in the Booking.com experiment of Russac et al. (2021), and its control's rates.
SHARES = (0.1958, 0.2950, 0.2813, 0.2279)
RATES = np.array([0.0296, 0.0372, 0.0588, 0.0620])


def experiment_with(arms: int, shares: Sequence[float | None] = (), **keys: Any) -> Experiment:
    """`arms` beside the control, and one segment for each of the `shares`."""
    return parse_experiment(
        {
            "name": "study",
            "arms": ["control", *(f"arm {number + 1}" for number in range(arms))],
            "segments": {f"segment {number + 1}": {"share": share} for number, share in enumerate(shares)},
            **keys,
            "metric": {"name": "outcome", **keys.get("metric", {})},
        }
    )


def lifted(rates: Any, *percents: float) -> np.ndarray:
    """Means [A, J]: the control's `rates`, and each arm's relative lift on them."""
    return np.outer([1, *(1 + percent / 100 for percent in percents)], rates)


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=1_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, help="default: every core")
    parser.add_argument("--only", default="", help="only the rows whose name contains this")
    parser.add_argument(
        "--cache", type=Path, help="keep finished cells here; empty it when the planner changes"
    )
    return parser


def measure(
    name: str,
    trial: Callable[[np.random.Generator], Outcome],
    given: argparse.Namespace,
    runs: int | None = None,
) -> Summary:
    """Each name has its own random numbers, so that the rows of a table are independent."""
    runs = runs or given.runs
    key = hashlib.sha256(pickle.dumps((trial, name, runs, given.seed))).hexdigest()[:24]
    if given.cache and (given.cache / key).exists():
        return pickle.loads((given.cache / key).read_bytes())
    started = time.monotonic()
    seed = int.from_bytes(hashlib.sha256(f"{given.seed} {name}".encode()).digest()[:8])
    summary = Summary(tuple(in_parallel(trial, runs=runs, seed=seed, workers=given.workers)))
    print(f"{name}: {runs} runs in {time.monotonic() - started:.0f} s", file=sys.stderr)
    if given.cache:
        given.cache.mkdir(parents=True, exist_ok=True)
        (given.cache / key).write_bytes(pickle.dumps(summary))
    return summary


def rate_with_interval(hits: int, trials: int) -> str:
    """With the exact 95% interval."""
    low, high = binomtest(hits, trials).proportion_ci()
    return f"{hits / trials:.1%} ({100 * low:.1f}–{100 * high:.1f})"


def print_header(*names: str) -> None:
    print_row(names)
    print_row(["---"] * len(names))


def print_row(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
