"""The users that `epoch` needs, beside GrowthBook's sequential test. Exits 1 if a target is missed."""

import argparse
import statistics
import sys
from dataclasses import dataclass, replace

import numpy as np

from benchmarks import baseline, study
from benchmarks.study import RATES, SHARES, experiment_with, lifted
from trackstop.planner.policy import Policy
from trackstop.simulation.engine import Outcome, Trial
from trackstop.simulation.runner import DEFAULT_MAX_USERS, Summary
from trackstop.simulation.samplers import with_sampler
from trackstop.simulation.traffic import Traffic

CASES = (
    # The arms' lifts in percent, the visitors at the first look, and the target.
    ((0.995, 0.68), 100_000, 0.62),
    ((2, -5, 10, -15), 10_000, 0.40),
    ((2, -4, 5, -6, 8, -10, 12, -20), 10_000, 0.26),
)
VARIANTS = {
    "no floor": Policy(floor=0),
    "floor 40%": Policy(floor=0.4),
    "even over the open arms": Policy(floor=1),
    "epochs and looks at 2% growth": Policy(growth=0.02),
    "epochs and looks at 20% growth": Policy(growth=0.2),
    "boundary with r = 10⁴, 10⁵, 10⁶": Policy(scales=(1e4, 1e5, 1e6)),
    "boundary with r = 10⁵ alone": Policy(scales=(1e5,)),
    "boundary with r = 10² alone": Policy(scales=(1e2,)),
}


@dataclass(frozen=True)
class Baseline:
    """The trial's traffic and looks, under the baseline's split and test."""

    trial: Trial

    def __call__(self, rng: np.random.Generator) -> Outcome:
        trial, seen = self.trial, [0]
        while seen[-1] < trial.visitors:
            seen.append(seen[-1] + max(trial.least_batch, round(seen[-1] * trial.policy.growth)))
        rates = trial.traffic.true_means(trial.experiment)
        looks, signs = baseline.first_verdicts(rates, np.diff(seen), trial.experiment.delta, rng)
        users, truths = seen[looks.max() + 1], np.sign(rates[1:] - rates[0])
        return Outcome(
            users=users,
            decided=bool(signs.all()),
            wrong=bool(((signs != 0) & (signs != truths)).any()),
            first_winner=min((seen[look + 1] for look in looks[signs > 0]), default=None),
            worse_users=users * int((truths < 0).sum()) // len(rates),
            arm_users=(users // len(rates),) * len(rates),
            trace=(),
        )


def trial_of(lifts: tuple[float, ...], first_look: int) -> Trial:
    return Trial(
        experiment=experiment_with(len(lifts), SHARES),
        traffic=Traffic(means=lifted(RATES, *lifts)),
        visitors=DEFAULT_MAX_USERS,
        least_batch=first_look,
    )


def _users(summary: Summary) -> str:
    return f"{summary.mean_users / 1e6:.2f} ± {summary.users_standard_error / 1e6:.2f}"


def _ratio(summary: Summary, other: Summary) -> str:
    errors = (part.users_standard_error / part.mean_users for part in (summary, other))
    ratio = summary.mean_users / other.mean_users
    return f"{ratio:.3f} ± {ratio * np.hypot(*errors):.3f}"


def _compare(given: argparse.Namespace) -> bool:
    """Returns whether every target is met."""
    met = True
    study.print_header("arms", "design", "users", "ratio", "target", "first winner", "to worse arms", "wrong")
    for lifts, first_look, target in CASES:
        trial, name = trial_of(lifts, first_look), f"{len(lifts)} arms"
        if given.only not in name:
            continue
        # The baseline costs almost nothing, so its error need not blur the ratios.
        reference = study.measure(f"{name}, baseline", Baseline(trial), given, 10 * given.runs)
        adaptive = study.measure(f"{name}, adaptive", trial, given)
        even = study.measure(f"{name}, even", with_sampler(trial, "uniform"), given)
        met &= adaptive.mean_users <= target * reference.mean_users and adaptive.decided_rate == 1
        for design, summary in (
            ("even, GrowthBook", reference),
            ("even, `epoch`", even),
            ("adaptive, `epoch`", adaptive),
        ):
            outcomes = summary.outcomes
            study.print_row(
                [
                    len(lifts),
                    design,
                    _users(summary),
                    "1" if summary is reference else _ratio(summary, reference),
                    f"{target:.2f}" if summary is adaptive else "",
                    f"{statistics.fmean(run.first_winner or run.users for run in outcomes) / 1e6:.3f}",
                    f"{statistics.fmean(run.worse_users for run in outcomes) / 1e6:.2f}",
                    f"{summary.error_rate:.1%}",
                ]
            )
    return met


def _vary(given: argparse.Namespace) -> None:
    trial = trial_of(*CASES[-1][:2])
    default = study.measure("8 arms, adaptive", trial, given)
    study.print_header("8 arms, with", "users", "against the default")
    for name, policy in VARIANTS.items():
        if given.only in name:
            summary = study.measure(name, replace(trial, policy=policy), given, max(given.runs * 3 // 10, 2))
            study.print_row([name, _users(summary), _ratio(summary, default)])


def main() -> int:
    parser = study.options(__doc__)
    parser.add_argument("--variants", action="store_true", help="vary the floor, the epochs and the boundary")
    given = parser.parse_args()
    print("Users are in millions, ± one standard error.\n")
    if given.variants:
        _vary(given)
        return 0
    return int(not _compare(given))


if __name__ == "__main__":
    sys.exit(main())
