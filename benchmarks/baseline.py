"""An even split with GrowthBook's sequential test, at its default tuning, and Bonferroni's correction.

`python -m benchmarks.baseline` checks the formula against the `gbstats` package, which must be installed.
It needs nothing of trackstop, so it can run in an environment of its own.
"""

import itertools
import math
import sys
from typing import Any

import numpy as np

_TUNING = 5_000


def radius(control_users: Any, control_total: Any, users: Any, total: Any, alpha: float) -> np.ndarray:
    """Half the interval's width for a difference of rates (Waudby-Smith et al., arXiv:2103.06476)."""
    variance = sum(x / n * (1 - x / n) / n for n, x in ((control_users, control_total), (users, total)))
    clock = (control_users + users) * (math.log(1 - 2 * math.log(alpha)) - 2 * math.log(alpha)) / _TUNING
    return np.sqrt(variance * (1 + 1 / clock) * np.log((1 + clock) / alpha**2))


def first_verdicts(
    rates: np.ndarray, batches: np.ndarray, delta: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For `rates` [A] and a look after each of the `batches`: the look of each arm's verdict, and its sign.

    The sign is 0 for an arm that has none by the last look.
    """
    arrived = rng.multinomial(batches, np.full(len(rates), 1 / len(rates)))
    users, total = arrived.cumsum(axis=0).astype(float), rng.binomial(arrived, rates).cumsum(axis=0)
    lifts = total[:, 1:] / users[:, 1:] - total[:, :1] / users[:, :1]
    radii = radius(users[:, :1], total[:, :1], users[:, 1:], total[:, 1:], delta / (len(rates) - 1))
    signs = np.sign(lifts) * (np.abs(lifts) > radii)
    looks = np.where(signs.any(axis=0), np.abs(signs).argmax(axis=0), len(batches) - 1)
    return looks, signs[looks, np.arange(len(looks))]


def main() -> int:
    from gbstats.frequentist.tests import SequentialConfig, SequentialTwoSidedTTest
    from gbstats.models.statistics import ProportionStatistic

    errors = []
    for users, rate, alpha in itertools.product(
        (500, 40_000, 20_000_000), (0.01, 0.05, 0.5), (0.05, 0.05 / 8)
    ):
        sample = users, users * rate, users + 100, users * rate + 7
        control, arm = (ProportionStatistic(n=n, sum=total) for n, total in (sample[:2], sample[2:]))
        test = SequentialTwoSidedTTest(
            control, arm, SequentialConfig(alpha=alpha, difference_type="absolute")
        )
        low, high = test.compute_result().ci
        errors.append(abs(radius(*sample, alpha) / ((high - low) / 2) - 1))
    print(f"{len(errors)} intervals; the largest relative difference from gbstats is {max(errors):.1e}")
    return max(errors) > 1e-9


if __name__ == "__main__":
    sys.exit(int(main()))
