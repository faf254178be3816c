"""The `epoch` method: a confidence sequence for each arm, from comparisons within epochs."""

import math
from collections.abc import Sequence

import numpy as np

from trackstop.inference import epochs, sequences, tracking
from trackstop.inference.epochs import Lift
from trackstop.inference.gaussian_oracle import solve_gaussian
from trackstop.model.counts import FIRST_HOURLY_EPOCH, Counts
from trackstop.model.report import Verdict
from trackstop.model.sums import Floats
from trackstop.planner.assignment import assignable
from trackstop.planner.history import History
from trackstop.planner.methods.evidence import Allocation, Estimate, Evidence
from trackstop.planner.policy import Policy
from trackstop.planner.population import Population
from trackstop.planner.verdicts import multiplicities

_OVERWHELMING = 10
"""The z-score needed against an arm with few outcomes, which may be rarer and larger than the other's, as at
a higher price. It comes when about 100 were due. Waiting for ever would protect an arm with none at all."""
_MISSING_EVENTS = 50
"""Few events rule out a margin that would have brought this many more."""


class EpochMethod:
    def __init__(self, history: History, counts: Counts, population: Population, policy: Policy) -> None:
        self._experiment = experiment = history.experiment
        self._policy = policy
        self._sign = experiment.metric.sign
        self._multiplicities = multiplicities(history)
        self._comparisons = epochs.compare(
            _cells(history, counts), binary=experiment.metric.family == "bernoulli"
        )
        self.population = population
        self.unmet = self._comparisons.weight == 0
        self.importances = population.importances_without(self.unmet)
        self._lifts = epochs.lifts(self._comparisons, self.importances)
        self._scores = [self._z_scores(index, lift) for index, lift in enumerate(self._lifts)]
        self.findings: Sequence[Evidence] = [self._finding(index) for index in range(len(self._lifts))]

    def _margin(self, lift: Lift) -> float:
        """The gain that an arm exactly at the margin would show."""
        margin = self._experiment.margin
        return margin.size * (abs(lift.baseline) if margin.relative else 1) * (1 - self.population.dilution)

    def _z_scores(self, index: int, lift: Lift | None) -> dict[Verdict, float]:
        """The z-score of each verdict that the estimate points to, and that the data is not too thin for."""
        if lift is None or lift.variance <= 0:
            return {}
        gain, margin = self._sign * lift.value, self._margin(lift)
        family, thin = self._experiment.metric.family, lift.outcomes < epochs.FEW_OUTCOMES
        scores: dict[Verdict, float] = {}
        z = abs(gain) / math.sqrt(lift.variance)
        if not thin or family == "bernoulli" or z >= _OVERWHELMING:
            scores["better" if gain > 0 else "worse"] = z
        # An arm with hardly any outcomes says little of the variance that it would have at the margin.
        missing = margin * lift.size / np.abs(self.importances[index]).sum() if thin else 0
        if margin > max(gain, 0) and (not thin or (family != "gaussian" and missing >= _MISSING_EVENTS)):
            ratio = self._sign * margin / lift.baseline if self._experiment.margin.relative else 0
            if (variance := lift.variance_against(ratio)) > 0:
                scores["no_gain"] = (margin - gain) / math.sqrt(variance)
        return scores

    def _finding(self, index: int) -> Evidence:
        lift, scores = self._lifts[index], self._scores[index]
        if lift is None:
            return Evidence(None, 0.0, {})
        penalty = math.log(self._multiplicities[index])
        log_risks = {
            verdict: min(penalty - sequences.log_e_value(z * z, lift.size, self._policy.scales), 0.0)
            for verdict, z in scores.items()
            if not self.population.waits_for
        }
        statistic = max(scores.values(), default=0) ** 2 / 2
        return Evidence(self._sign * lift.value, self._margin(lift), log_risks, statistic)

    def estimate(self, arm: int) -> Estimate:
        lift, scores = self._lifts[arm - 1], self._scores[arm - 1]
        if lift is None:
            return Estimate()
        relative_lift = lift.value / abs(lift.baseline) if lift.baseline else None
        if not scores:
            return Estimate(lift=lift.value, relative_lift=relative_lift)
        level = math.log(self._multiplicities[arm - 1]) - math.log(self._experiment.delta)
        critical = sequences.critical_z_squared(level, lift.size, self._policy.scales)
        compared, z_squared = float(self._comparisons.weight[arm - 1].sum()), max(scores.values()) ** 2
        needed = None
        if z_squared >= 1:
            size_then = max(lift.size * critical / z_squared, lift.size)
            needed = (
                compared * sequences.critical_z_squared(level, size_then, self._policy.scales) / z_squared
            )
        return Estimate(
            lift=lift.value,
            relative_lift=relative_lift,
            error=math.sqrt(lift.variance),
            interval=sequences.interval(lift, critical),
            relative_interval=sequences.relative_interval(lift, critical),
            pairs=compared,
            pairs_needed=needed,
        )

    def allocate(self, open_arms: Sequence[int], batch: int) -> Allocation | None:
        """By the oracle's weights, with no tracking: an epoch without the control compares nothing."""
        rows, gaps = [arm - 1 for arm in open_arms], []
        for row in rows:
            lift, scores = self._lifts[row], self._scores[row]
            if lift is None or not scores:
                return None
            # A gap within its standard error is mostly noise, and must not draw all the traffic.
            gaps.append(max(*scores.values(), 1) * math.sqrt(lift.variance))
        comparisons, floor = self._comparisons, self._policy.floor
        # The larger of the two variances is least when both arms of a pair count alike, whatever their own
        # variances are. So the oracle is the Gaussian one for every family, given the variances of the pairs.
        pairs = (np.maximum(comparisons.pooled, comparisons.separate) / (comparisons.weight + self.unmet))[
            rows
        ]
        variances = np.concatenate([pairs.sum(axis=0, keepdims=True) / len(rows), pairs])
        variances += 1e-12 * variances.max()
        shares, importances = self.population.shares, self.population.importances
        mode = self._experiment.mode
        weights = solve_gaussian(np.array(gaps), variances, importances, shares, mode, tolerance=0.02).weights
        arms = np.zeros((len(self._experiment.arms), len(shares)))
        arms[[0, *open_arms]] = (1 - floor) * tracking.conditional(weights) + floor / len(weights)
        if mode != "active":
            return Allocation(arms)
        matter = importances != 0
        return Allocation(arms, matter * ((1 - floor) * weights.sum(axis=0) + floor / matter.sum()))


def _cells(history: History, counts: Counts) -> Floats:
    """The mature counts for `epochs.compare`, less the users that their epoch could not have assigned."""
    cells = np.array(
        [counts.mature_users, counts.mature_total, counts.goal.mature.squares, counts.goal.mature.nonzero]
    )
    cells *= assignable(history, counts)[..., None]
    first_hour = int(counts.epochs.searchsorted(FIRST_HOURLY_EPOCH))
    if first_hour < len(counts.epochs):
        hours = epochs.merged_starts(cells[0, first_hour:].sum(axis=(1, 2)), cells[0, 0].size)
        cells = np.add.reduceat(cells, np.concatenate([np.arange(first_hour), first_hour + hours]), axis=1)
    # With epochs last and contiguous, NumPy's inner loops are long ones.
    return np.ascontiguousarray(cells.transpose(0, 2, 3, 1))
