"""The formula of GrowthBook's sequential test.

`python -m benchmarks.baseline` checks the formula against the `gbstats` package, which must be installed.
It needs nothing of trackstop, so it can run in an environment of its own.
"""

import itertools
import math
import sys
from typing import Any

import numpy as np

_TUNING = 5_000


def critical_z(tunings: Any, alpha: float) -> np.ndarray:
    """Half the interval's width in standard errors (Waudby-Smith et al., arXiv:2103.06476).

    `tunings` is the users over the tuning parameter, and `alpha` is two-sided.
    """
    clock = tunings * (math.log(1 - 2 * math.log(alpha)) - 2 * math.log(alpha))
    return np.sqrt((1 + 1 / clock) * np.log((1 + clock) / alpha**2))


def radius(control_users: Any, control_total: Any, users: Any, total: Any, alpha: float) -> np.ndarray:
    """Half the interval's width for a difference of rates, at the default tuning."""
    variance = sum(x / n * (1 - x / n) / n for n, x in ((control_users, control_total), (users, total)))
    return np.sqrt(variance) * critical_z((control_users + users) / _TUNING, alpha)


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
