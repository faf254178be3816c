"""An experiment and its traffic as one instance of the paper's problem."""

from dataclasses import dataclass

import numpy as np

from trackstop.inference.paper import oracle
from trackstop.inference.paper.families import Bernoulli, Family, Gaussian, Poisson, mixture_variances
from trackstop.inference.paper.oracle import LEAST_SHARE
from trackstop.model.experiment import Experiment, Metric, Mode
from trackstop.model.sums import Floats
from trackstop.simulation.traffic import Traffic


@dataclass(frozen=True, kw_only=True)
class Problem:
    family: Family
    means: Floats
    variances: Floats
    """[A, J], of the outcomes. The family may assume others."""
    importances: Floats
    shares: Floats
    """[J]"""

    def solve(self, mode: Mode) -> oracle.Oracle:
        return oracle.solve(self.family, self.means, self.importances, self.shares, mode)


def true_problem(experiment: Experiment, traffic: Traffic, metric: Metric | None = None) -> Problem:
    """For the goal or `metric`, with every declared segment, whether or not the mode reads them."""
    metric = metric or experiment.metric
    shares, importances = traffic.shares_in(experiment), traffic.importances_in(experiment, metric)
    truth = traffic.of(metric)
    assert truth is not None
    means, variances = truth.means, truth.variances_of(metric) * (1 - truth.correlation**2)
    if metric.per is not None:
        means, variances = _as_ratio(experiment, traffic, metric, importances)
    family: Family = Gaussian(variances)
    if not metric.reducer.takes_values and metric.per is None and not truth.correlation:
        family = Bernoulli() if metric.reducer.is_binary else Poisson()
    return Problem(
        family=family,
        means=means,
        variances=variances,
        importances=importances,
        shares=np.maximum(shares, LEAST_SHARE),
    )


def as_counted(experiment: Experiment, problem: Problem, mode: Mode) -> Problem:
    """What the planner sees in the long run: no segments if oblivious, and any variances it was given."""
    metric, family, means, variances = experiment.metric, problem.family, problem.means, problem.variances
    known = None if metric.variances is None else np.array(metric.variances)
    importances, shares = problem.importances, problem.shares
    if mode == "oblivious":
        means = oracle.pool(family, means, shares)[1]
        variances = ((variances + (problem.means - means) ** 2) @ shares)[:, None]
        if known is not None:
            known = mixture_variances(known, metric.spread or 0.0)
            if metric.spread is None and len(shares) > 1:
                known = np.maximum(known, variances)
        importances = shares = np.ones(1)
    if isinstance(family, Gaussian):
        family = Gaussian(variances if known is None else known)
    return Problem(family=family, means=means, variances=variances, importances=importances, shares=shares)


def _as_ratio(
    experiment: Experiment, traffic: Traffic, metric: Metric, importances: Floats
) -> tuple[Floats, Floats]:
    """[A, J], the means and variances of u = R + (y − R·x)/X̄, whose weighted mean is the arm's ratio R."""
    assert metric.per is not None
    denominator = experiment.labelled(metric.per)
    truth, units = traffic.of(metric), traffic.of(denominator)
    assert truth is not None
    assert units is not None
    mean_units = (units.means @ importances)[:, None]
    ratio = ((truth.means * units.means) @ importances)[:, None] / mean_units
    offset = (truth.means - ratio) / mean_units
    within = truth.variances_of(metric) * units.means / mean_units**2
    between = offset**2 * units.variances_of(denominator)
    return ratio / importances.sum() + offset * units.means, within + between
