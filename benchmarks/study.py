"""What the statistical benchmarks share: the paper's traffic, their options, and a cache of results."""

import argparse
import hashlib
import pickle
import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import binomtest

from trackstop.config.experiment_schema import parse_experiment
from trackstop.model.experiment import Experiment
from trackstop.simulation.trials.engine import Run
from trackstop.simulation.trials.runner import Summary
from trackstop.simulation.workers import in_parallel

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# The four parts of the day in the Booking.com experiment of Russac et al. (2021), and its control's rates.
SHARES = (0.1958, 0.2950, 0.2813, 0.2279)
RATES = np.array([0.0296, 0.0372, 0.0588, 0.0620])

_FALSE_ALARM = 0.005
"""For one figure that sits exactly at its limit. A table has dozens."""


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


def options(description: str | None, runs: int = 1_000) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, help="default: every core")
    parser.add_argument("--only", default="", help="only the rows whose name matches this regular expression")
    parser.add_argument("--cache", type=Path, help="keep each row's runs here, and only add to them")
    parser.add_argument("--again", action="store_true", help="replace the kept runs, after a change")
    return parser


def wanted(name: str, given: argparse.Namespace) -> bool:
    return re.search(given.only, name) is not None


def measure(
    name: str,
    trial: Callable[[np.random.Generator], Run],
    given: argparse.Namespace,
    runs: int | None = None,
) -> Summary:
    """Each name has its own random numbers, so that the rows of a table are independent."""
    runs = runs or given.runs
    kept = given.cache and given.cache / hashlib.sha256(f"{given.seed} {name}".encode()).hexdigest()[:24]
    done = pickle.loads(kept.read_bytes()) if kept and kept.exists() and not given.again else []
    if len(done) < runs:
        started = time.monotonic()
        seed = int.from_bytes(hashlib.sha256(f"{given.seed} {name}".encode()).digest()[:8])
        done += in_parallel(trial, runs=runs - len(done), seed=seed, first=len(done), workers=given.workers)
        print(f"{name}: {runs} runs after {time.monotonic() - started:.0f} s", file=sys.stderr)
        if kept:
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.write_bytes(pickle.dumps(done))
    return Summary(tuple(done[:runs]))


def rate_with_interval(hits: int, trials: int) -> str:
    """With the exact 95% interval."""
    low, high = binomtest(hits, trials).proportion_ci()
    return f"{hits / trials:.1%} ({100 * low:.1f}–{100 * high:.1f})"


def rate_of(flags: Iterable[bool]) -> str:
    listed = list(flags)
    return rate_with_interval(sum(listed), len(listed))


def mean_with_error(values: Sequence[float], digits: int = 2) -> str:
    """± one standard error."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"


class Checks:
    """The promises that a benchmark tests. One is broken when its own error cannot explain a figure."""

    def __init__(self) -> None:
        self._broken: list[str] = []

    def at_most(self, name: str, flags: Iterable[bool], limit: float) -> str:
        """The rate of the flags, in bold if it is too high."""
        return self._rate(name, list(flags), limit, "greater")

    def at_least(self, name: str, flags: Iterable[bool], limit: float) -> str:
        return self._rate(name, list(flags), limit, "less")

    def require(self, name: str, holds: bool, figure: str) -> str:
        if not holds:
            self._broken.append(name)
        return figure if holds else f"**{figure}**"

    def exit_status(self) -> int:
        if self._broken:
            print(f"Missed: {'; '.join(self._broken)}", file=sys.stderr)
        return int(bool(self._broken))

    def _rate(self, name: str, flags: list[bool], limit: float, side: str) -> str:
        chance = binomtest(sum(flags), len(flags), limit, alternative=side).pvalue
        return self.require(name, chance >= _FALSE_ALARM, rate_of(flags))


def print_header(*names: str) -> None:
    print_row(names)
    print_row(["---"] * len(names))


def print_row(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
