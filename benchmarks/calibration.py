"""How often each rule errs, at δ = 0.05. Exits 1 if a promise is broken by more than the runs' own error."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np
from msgspec import structs

from benchmarks import study
from benchmarks.cells import cycles, misleading, no_harm, one_metric, several_metrics
from benchmarks.cells.with_power import POWER, gaining, tie_and_win
from benchmarks.study import Checks, experiment_with, lifted, measure, print_header, print_row, wanted
from trackstop.model.units import DAY
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.trials.engine import Run, Trial
from trackstop.simulation.trials.runner import DEFAULT_MAX_USERS, closely

DELTA = 0.05
LEAST_POWER = POWER - 0.02


def under_glr(trial: Trial) -> Trial:
    return replace(trial, experiment=structs.replace(trial.experiment, method="glr"))


def rates_of_five_percent(*margins: float, timed: int | None = None, **keys: object) -> Trial:
    """Arms that gain so many margins of 5%. `timed` gives the users an hour."""
    experiment = experiment_with(len(margins), **{"margin": "5%", "power": POWER, **keys})
    traffic = Traffic(means=lifted([0.05], *[0] * len(margins)), users_per_hour=timed)
    trial = Trial(experiment=experiment, traffic=traffic, visitors=DEFAULT_MAX_USERS, keeps_report=True)
    return closely(gaining(trial, *margins))


def _with_power(given: argparse.Namespace, checks: Checks) -> None:
    print_header("traffic", "margin", "false wins", "power")
    every_tie: list[bool] = []
    every_win: list[bool] = []
    for name, trial in chain(one_metric.cells(), several_metrics.goals(), one_metric.dense_cells()):
        if not wanted(name, given):
            continue
        tie, win = tie_and_win(trial)
        margin = tie.experiment.margin
        wrong = [run.wrong for run in measure(f"{name}, ties", tie, given).runs]
        won = [run.won[1] for run in measure(f"{name}, at the margin", win, given).runs]
        every_tie += wrong
        every_win += won
        size = f"{margin.size:.0%}" if margin.relative else f"{margin.size:g}"
        print_row([name, size, checks.at_most(name, wrong, DELTA), checks.at_least(name, won, LEAST_POWER)])
    if every_tie:
        name = "all cells together"
        print_row(
            [name, "", checks.at_most(name, every_tie, DELTA), checks.at_least(name, every_win, LEAST_POWER)]
        )


def _without_power(given: argparse.Namespace, checks: Checks) -> None:
    print_header("traffic", "users", "`epoch`", "`glr`")
    for name, trial in chain(one_metric.cells(), several_metrics.goals(), one_metric.dense_cells()):
        if not wanted(name, given):
            continue
        epoch = checks.at_most(
            name, (run.wrong for run in measure(f"{name}, epoch", trial, given).runs), DELTA
        )
        experiment, glr = trial.experiment, "–"
        beyond_glr = (
            experiment.margin.size,
            experiment.metric.per,
            experiment.metric.covariate,
            trial.look_growth,
        )
        if not any(beyond_glr):
            glr = study.rate_of(run.wrong for run in measure(f"{name}, glr", under_glr(trial), given).runs)
        print_row([name, f"{trial.least_batch:,} to {trial.visitors:,}", epoch, glr])


def _misleading(given: argparse.Namespace, checks: Checks) -> None:
    print_header("traffic", "rule", "wrong", "wrong with no warning")
    for cell in misleading.cells():
        for rule, trial in (("without `power`", cell.without_power), ("with `power`", cell.with_power)):
            if not wanted(name := f"{cell.name}, {rule}", given):
                continue
            runs = measure(name, trial, given).runs
            # A novelty's true mean is above the control's, but any win of it is false all the same.
            wrong = [run.wrong or run.won[1] for run in runs]
            silent = (bad and not _warns(run, cell.warning) for bad, run in zip(wrong, runs, strict=True))
            print_row([cell.name, rule, study.rate_of(wrong), checks.at_most(name, silent, DELTA)])


def _guardrails(given: argparse.Namespace, checks: Checks) -> None:
    print_header("guardrail", "should", "ships")
    for name, trial, harmless in several_metrics.guardrails():
        if wanted(name, given):
            ships = [run.shipped == 1 for run in measure(name, trial, given).runs]
            rate = checks.at_least(name, ships, 1 - DELTA) if harmless else checks.at_most(name, ships, DELTA)
            print_row([name, "ship" if harmless else "not ship", rate])


def _no_harm(given: argparse.Namespace, checks: Checks) -> None:
    print_header("traffic", "ships an arm exactly at the tolerance", "a harmless arm passes")
    for name, trial in no_harm.cells():
        if wanted(name, given):
            harmful = gaining(trial, *[-1] * (len(trial.experiment.arms) - 1))
            ships = (run.shipped > 0 for run in measure(f"{name}, at the tolerance", harmful, given).runs)
            passes = (run.won[1] for run in measure(f"{name}, harmless", trial, given).runs)
            print_row([name, checks.at_most(name, ships, DELTA), checks.at_least(name, passes, LEAST_POWER)])


def _accounts(given: argparse.Namespace, checks: Checks) -> None:
    print_header("traffic", "ships wrongly", "decided")
    for name, trial in no_harm.accounts():
        if wanted(name, given):
            runs = measure(name, gaining(trial, -1) if trial.experiment.no_harm else trial, given).runs
            wrong = checks.at_most(name, (run.wrong for run in runs), DELTA)
            print_row([name, wrong, f"{np.mean([run.decided for run in runs]):.0%}"])


def _cycles(given: argparse.Namespace, checks: Checks) -> None:
    print_header("lifts", "should", "ships", "days")
    for name, trial, gains in cycles.cells():
        if wanted(name, given):
            runs = measure(name, trial, given).runs
            ships = [run.shipped > 0 for run in runs]
            rate = checks.at_least(name, ships, LEAST_POWER) if gains else checks.at_most(name, ships, DELTA)
            days = study.mean_with_error([run.elapsed / DAY for run in runs], 1)
            print_row([name, "ship" if gains else "not ship", rate, days])


def _covariates(given: argparse.Namespace, checks: Checks) -> None:
    print_header("covariate", "false wins", "`covariate_imbalance`", "power", "users, against none")
    for kind in ("lost in one arm", "lost for a tenth of one arm", "read after the exposure in one arm"):
        if wanted(kind, given):
            runs = measure(kind, several_metrics.with_covariate(kind), given).runs
            alarms = study.rate_of(_warns(run, "covariate_imbalance") for run in runs)
            print_row([kind, checks.at_most(kind, (run.wrong for run in runs), DELTA), alarms, "", ""])
    if not wanted(kind := "rare huge values", given):
        return
    ties, wins, without = (
        measure(f"{kind}, {lift}, {used}", several_metrics.with_covariate(kind, lift, used=used), given)
        for lift, used in ((0.0, True), (0.1, True), (0.1, False))
    )
    ratio = wins.mean_users / without.mean_users
    error = ratio * np.hypot(*(each.users_standard_error / each.mean_users for each in (wins, without)))
    print_row(
        [
            kind,
            checks.at_most(kind, (run.wrong for run in ties.runs), DELTA),
            checks.at_most(kind, (_warns(run, "covariate_imbalance") for run in ties.runs), 0.001),
            checks.at_least(kind, (run.won[1] for run in wins.runs), LEAST_POWER),
            checks.require(kind, ratio - 2.5 * error <= 1.05, f"{ratio:.2f} ± {error:.2f}"),
        ]
    )


def _best(given: argparse.Namespace, checks: Checks) -> None:
    print_header(
        "gains, in margins", "rule", "ships an arm a margin below the best", "ships none", "users, thousands"
    )
    for gains, keys in (
        ((2, 1), {}),
        ((1, 0, 0, 0), {}),
        ((2, 1, 1, 1), {}),
        ((3, 2, 2, 2), {}),
        ((3, 2, 2, 2), {"find": "all"}),
        ((3, 2, 2, 2), {"power": None}),
        ((3, 2, 2, 2, 2, 2, 2, 2), {}),
    ):
        trial = replace(rates_of_five_percent(*gains, **{"find": "best", **keys}), keeps_report=False)
        rule = f"`{trial.experiment.find}`" + ("" if trial.experiment.power else ", without `power`")
        listed = ", ".join(map(str, gains))
        if wanted(name := f"{listed}, {rule}", given):
            runs = measure(name, trial, given).runs
            limit = DELTA if trial.experiment.find == "best" else 1
            lesser = checks.at_most(name, (run.shipped > 1 for run in runs), limit)
            users = study.mean_with_error([run.users / 1e3 for run in runs], 0)
            print_row([listed, rule, lesser, study.rate_of(not run.shipped for run in runs), users])


def _estimates(given: argparse.Namespace, checks: Checks) -> None:
    print_header(
        "true gain, in margins",
        "level",
        "interval covers",
        "`expected_lift` too high",
        "ships",
        "`lift` when it ships",
        "`expected_lift` when it ships",
    )
    for name, trial in (
        *((f"{gain:g}", rates_of_five_percent(gain)) for gain in (0, 0.5, 1, 2)),
        ("1, beside three ties", rates_of_five_percent(1, 0, 0, 0)),
        ("1, held back by a `cycle`", rates_of_five_percent(1, timed=800, cycle="7d")),
    ):
        if not wanted(name, given):
            continue
        means = trial.traffic.true_means(trial.experiment)
        truth, margin, level = means[1] - means[0], 0.05 * means[0], 1 - 2 * DELTA / (len(means) - 1)
        runs = measure(f"estimates, {name}", trial, given).runs
        arms = [run.report.arms["arm 1"] for run in runs]
        covers = checks.at_least(name, (arm.interval[0] <= truth <= arm.interval[1] for arm in arms), level)
        high = [arm.expected_lift > truth for arm in arms]
        checks.at_least(name, high, 0.5)
        shipped = [arm for arm, run in zip(arms, runs, strict=True) if run.shipped == 1]
        sizes = (
            study.mean_with_error([getattr(arm, key) / margin for arm in shipped])
            if len(shipped) > 1
            else "–"
            for key in ("lift", "expected_lift")
        )
        ships = f"{len(shipped) / len(runs):.0%}"
        print_row([name, f"{level:.1%}", covers, checks.at_most(name, high, 0.5), ships, *sizes])


def _ramp(given: argparse.Namespace, checks: Checks) -> None:
    """δ is tiny, so that no run stops early and a bias could only come from the ramp."""
    percents = (0, 3)
    runs = measure("ramp", replace(one_metric.ramp(*percents, delta=1e-30), keeps_report=True), given).runs
    print_header("measure", "true", "found")
    for arm, percent in enumerate(percents, start=1):
        lifts = [100 * run.report.arms[f"arm {arm}"].relative_lift for run in runs]
        holds = abs(np.mean(lifts) - percent) <= 3 * np.std(lifts) / np.sqrt(len(lifts))
        found = checks.require(f"ramp, arm {arm}", holds, study.mean_with_error(lifts))
        print_row([f"arm {arm}'s mean lift, in percent", percent, found])
    alarms = checks.at_most("ramp, alarms", (_warns(run, "sample_ratio") for run in runs), 0.001)
    print_row(["sample-ratio alarms at the end", "", alarms])


def _warns(run: Run, kind: str | None) -> bool:
    return any(warning.kind == kind for warning in run.report.warnings)


TABLES: dict[str, Callable[[argparse.Namespace, Checks], None]] = {
    "power": _with_power,
    "without-power": _without_power,
    "misleading": _misleading,
    "guardrails": _guardrails,
    "no-harm": _no_harm,
    "accounts": _accounts,
    "cycles": _cycles,
    "covariates": _covariates,
    "best": _best,
    "estimates": _estimates,
    "ramp": _ramp,
}


def main() -> int:
    parser = study.options(__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}; default: all")
    given, checks = parser.parse_args(), Checks()
    if unknown := set(given.tables) - set(TABLES):
        parser.error(f"there is no table {', '.join(sorted(unknown))}")
    for name in given.tables or TABLES:
        print(f"\n## {name}\n")
        TABLES[name](given, checks)
    return checks.exit_status()


if __name__ == "__main__":
    sys.exit(main())
