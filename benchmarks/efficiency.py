"""The users that a decision takes, over those of a fixed t-test. Exits 1 if a target is missed.

Every design has δ = 0.05, shared among the arms by Bonferroni's correction, and power 0.8 at the margin.
"""

import argparse
import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import ndtri

from benchmarks import peers, study
from benchmarks.cells import tables
from benchmarks.cells.gains import CASES, MARGIN, RATE, Drawn, draw_gains
from benchmarks.cells.with_power import POWER, gaining
from benchmarks.study import Checks, experiment_with, lifted, measure, print_header, print_row, wanted
from trackstop.simulation.traffic import Drift, Traffic
from trackstop.simulation.trials.engine import Run, Trial
from trackstop.simulation.trials.runner import DEFAULT_MAX_USERS, closely

DELTA = 0.05
TARGETS = {1: (0.55, 0.72, 0.51), 4: (0.46, 0.56, 0.49), 8: (0.39, 0.45, 0.43)}
"""By the arms beside the control, for each of the `CASES`."""

_WEEK = np.array([1, 1, 1, 1, 1, 1.3, 1.3])
_PEER_RUNS = 4_000
_PEERS = {
    "GrowthBook, tuned": partial(peers.growthbook, spends_alpha=False),
    "GrowthBook, tuned and loosened to spend δ": partial(peers.growthbook, spends_alpha=True),
    "O'Brien-Fleming": peers.obrien_fleming,
    "O'Brien-Fleming with a futility line": peers.obrien_fleming_with_futility,
}


def fixed_users(arms: int, margin: float, control_variance: float, arm_variance: float) -> float:
    """With an even split. `arm_variance` is that of an arm which gains the margin."""
    z = float(ndtri(POWER) - ndtri(DELTA / arms))
    return (arms + 1) * z**2 * (control_variance + arm_variance) / margin**2


def _fixed_for_rates(arms: int, margin: float = MARGIN) -> float:
    return fixed_users(arms, margin * RATE, *(rate * (1 - rate) for rate in (RATE, RATE * (1 + margin))))


def _rates(arms: int, margin: float = MARGIN, power: float | None = POWER) -> Trial:
    """Ties on a rate with weekly drift. The fixed test would take two weeks."""
    drift = Drift(
        period_users=round(_fixed_for_rates(arms, margin) / 14), factors=tuple(_WEEK / _WEEK.mean())
    )
    return Trial(
        experiment=experiment_with(arms, margin=f"{100 * margin:g}%", power=power),
        traffic=Traffic(means=lifted([RATE], *[0] * arms), drift=drift),
        visitors=DEFAULT_MAX_USERS,
    )


def _planner(given: argparse.Namespace, checks: Checks, arms: int, *, power: float | None) -> None:
    name = "**trackstop with `power`**" if power else "trackstop without `power`"
    if not wanted(f"{arms} arms, {name}", given):
        return
    # A run of one arm costs the least and varies the most. The rule without `power` is far from any target.
    count = max(given.runs * (4 if arms == 1 else 1) // (1 if power else 8), 2)
    trial, figures, runs = _rates(arms, power=power), [], {}
    for case, target in zip(CASES, TARGETS[arms], strict=True):
        runs[case] = measure(f"{arms} arms, {case}, power {power}", Drawn(trial, case), given, count).runs
        ratios = [run.users / _fixed_for_rates(arms) for run in runs[case]]
        figure = study.mean_with_error(ratios, 3 if power else 2)
        figures.append(checks.require(f"{arms} arms, {case}", not power or np.mean(ratios) <= target, figure))
    false_wins = study.rate_of(any(run.won) for run in runs["all tie"])
    found = study.rate_of(run.won[1] for run in runs["one at the margin"])
    longest = np.quantile([run.users for run in runs["one at the margin"]], 0.99) / _fixed_for_rates(arms)
    print_row([name, *figures, false_wins, found, f"{longest:.2f}", f"{count:,}"])


def _peer(name: str, design: peers.Design, arms: int, control_ratio: float, seed: int) -> None:
    rng, users, wins = np.random.default_rng(seed), {}, {}
    for case in CASES:
        gains = draw_gains(case, _PEER_RUNS, arms, rng)
        users[case], wins[case] = design.run(gains, _variances(gains), control_ratio, rng)
    ratios = {case: each / _fixed_for_rates(arms) for case, each in users.items()}
    rates = wins["all tie"].any(axis=1).mean(), wins["one at the margin"][:, 0].mean()
    longest = np.quantile(ratios["one at the margin"], 0.99)
    figures = (f"{each.mean():.2f}" for each in ratios.values())
    print_row([name, *figures, *(f"{rate:.1%}" for rate in rates), f"{longest:.2f}", f"{_PEER_RUNS:,}"])


def _variances(gains: np.ndarray) -> np.ndarray:
    """[R, A], in squared margins."""
    rates = RATE * (1 + MARGIN * np.pad(gains, ((0, 0), (1, 0))))
    return rates * (1 - rates) / (RATE * MARGIN) ** 2


def _compare(given: argparse.Namespace, checks: Checks) -> None:
    for arms, targets in TARGETS.items():
        print(f"\n{arms} beside the control. The fixed test takes {_fixed_for_rates(arms):,.0f} users.\n")
        print_header("design", *CASES, "false wins", "power", "longest 1%", "runs")
        tuned = cache(lambda name, alpha=DELTA / arms: _PEERS[name](alpha, POWER))
        for name in _PEERS:
            if wanted(f"{arms} arms, {name}", given):
                _peer(name, tuned(name), arms, 1.0, given.seed)
        if arms > 1 and wanted(f"{arms} arms, {name}", given):
            _peer(
                "the same, with √K times the users in the control",
                tuned(name),
                arms,
                math.sqrt(arms),
                given.seed,
            )
        _planner(given, checks, arms, power=None)
        _planner(given, checks, arms, power=POWER)
        print_row(["target", *targets, *[""] * 4])
        cases = np.zeros((2, arms))
        cases[1, 0] = 1
        least = map(partial(peers.least_users, DELTA / arms, POWER), cases > 0, _variances(cases))
        print_row(["Wald's bound", *(f"{users / _fixed_for_rates(arms):.2f}" for users in least), *[""] * 5])


def _other_outcomes() -> Iterator[tuple[str, Trial, float]]:
    """Each with its ties, and the fixed test's users."""
    for margin in (0.05, 0.2, 0.5):
        yield f"a rate of 5%, margin {margin:.0%}", _rates(1, margin), _fixed_for_rates(1, margin)
    for margin, cap, loosened in ((0.05, 500, 1), (0.2, 500, 1), (0.2, 500, 10)):
        spend = tables.described(tables.hillstrom_spend(arms=2, cap=cap))
        metric = {"family": "gaussian", "cap": cap * loosened}
        experiment = experiment_with(1, margin=f"{100 * margin:g}%", power=POWER, metric=metric)
        tie = Trial(experiment=experiment, traffic=Traffic(**spend), visitors=DEFAULT_MAX_USERS)
        users = fixed_users(1, margin * spend["means"][0, 0], *gaining(tie, 1).traffic.variances[:, 0])
        yield f"revenue, `cap` {cap * loosened:,}, margin {margin:.0%}", tie, users


def _costs(given: argparse.Namespace) -> None:
    print_header("one arm", "a tie", "at the margin", "longest 1%", "interval's width")
    for name, tie, fixed in _other_outcomes():
        if not wanted(name, given):
            continue
        ties = measure(f"{name}, tie", closely(tie), given).runs
        wins = measure(f"{name}, win", replace(closely(gaining(tie, 1)), keeps_report=True), given).runs
        margin = tie.experiment.margin.size * tie.traffic.true_means(tie.experiment)[0]
        fixed_width = 2 * margin * ndtri(1 - DELTA) / (ndtri(1 - DELTA) + ndtri(POWER))
        print_row(
            [
                name,
                *(study.mean_with_error([run.users / fixed for run in runs]) for runs in (ties, wins)),
                f"{np.quantile([run.users for run in wins], 0.99) / fixed:.2f}",
                f"{np.mean([_width(run) for run in wins]) / fixed_width:.2f}",
            ]
        )


def _width(run: Run) -> float:
    low, high = run.report.arms["arm 1"].interval
    return high - low


def main() -> int:
    parser = study.options(__doc__)
    parser.add_argument("--costs", action="store_true", help="revenue, large margins and the intervals")
    given, checks = parser.parse_args(), Checks()
    print("Figures are over those of a fixed t-test, ± one standard error.")
    if given.costs:
        _costs(given)
    else:
        _compare(given, checks)
    return checks.exit_status()


if __name__ == "__main__":
    sys.exit(main())
