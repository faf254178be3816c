"""What simulated users do: their segments, their outcomes, and how both move."""

from dataclasses import dataclass

import numpy as np

from trackstop.model.experiment import Experiment
from trackstop.model.sums import Floats, Ints
from trackstop.planner.population import declared_importances

_WIDEST_COUNTS = 1e4
"""Counts with a larger variance take too many values to list, and are drawn as normal."""


@dataclass(frozen=True, kw_only=True)
class Drift:
    """All means are multiplied by each factor in turn, for `period_users` users each, in a cycle."""

    period_users: int
    factors: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Stale:
    """A `share` of the users arrive under an old plan, drawn evenly from the latest `depth` of the run."""

    share: float
    depth: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Traffic:
    """Shapes use A for arms and J for the declared segments (1 if none), also where no segment is read."""

    means: Floats
    """[A, J]"""
    variances: Floats | None = None
    """[A, J]. A Gaussian metric needs them. Counts are negative binomial where they are above the mean."""
    shares: Floats | None = None
    """[J]. None takes the experiment's, and failing that equal ones."""
    drift: Drift | None = None
    baskets: Floats | None = None
    """[A, N], for a Gaussian metric: an outcome is 0, or as often as the mean needs, one of the arm's row."""
    users_per_hour: int | None = None
    """Gives users times. Without it they have none, and are mature at once."""
    hourly_shares: Floats | None = None
    """[hours, J], in place of `shares`: each hour's mix of segments, in a cycle."""
    promptness: Floats | None = None
    """[A], the part of its final outcome that a user shows before being mature."""
    potency: Floats | None = None
    """[hours], the part of their arm's effect that each hour's users get. The last holds from then on."""
    base_fee: float = 0.0
    """With `baskets`, what every user pays on top."""
    stale: Stale | None = None

    def shares_in(self, experiment: Experiment) -> Floats:
        """[J], over the long run."""
        if self.hourly_shares is not None:
            return np.asarray(self.hourly_shares.mean(axis=0))
        if self.shares is not None:
            return self.shares
        declared: Floats = np.array([segment.share or 1.0 for segment in experiment.segments] or [1.0])
        declared /= declared.sum()
        return declared

    def true_means(self, experiment: Experiment) -> Floats:
        """[A], each arm's weighted mean, averaged over the drift."""
        importances = declared_importances(experiment) if experiment.reads_segments else None
        factor = float(np.mean(self.drift.factors)) if self.drift else 1.0
        return self.means @ (self.shares_in(experiment) if importances is None else importances) * factor


def draw_outcomes(
    experiment: Experiment, traffic: Traffic, n: Ints, factor: Floats, rng: np.random.Generator
) -> Floats:
    """[3, P, A, J]: the sum, sum of squares and non-zero count of the outcomes of `n` [P, A, J] users.

    Each of the P pieces of the batch has its own `factor` on the means, [P, 1, 1] or [P, A, J].
    """
    family, means = experiment.metric.family, traffic.means * factor
    if family == "bernoulli":
        return np.array([rng.binomial(n, np.minimum(means, 1))] * 3, dtype=np.float64)
    if traffic.baskets is not None:
        buyers, fee = rng.binomial(n, means / traffic.baskets.mean(axis=1)[:, None]), traffic.base_fee
        total, squares, nonzero = _baskets(buyers, traffic.baskets, rng)
        return np.array([total + n * fee, squares + 2 * fee * total + n * fee**2, n if fee else nonzero])
    if family == "gaussian":
        assert traffic.variances is not None
        return _normal(n, means, traffic.variances, rng)
    variances = means if traffic.variances is None else np.maximum(traffic.variances * factor, means)
    return (_normal if variances.max() > _WIDEST_COUNTS else _counts)(n, means, variances, rng)


def _normal(n: Ints, means: Floats, variances: Floats, rng: np.random.Generator) -> Floats:
    total = n * means + np.sqrt(n * variances) * rng.standard_normal(n.shape)
    scatter = 2 * variances * rng.standard_gamma(np.maximum(n - 1, 0) / 2)
    return np.array([total, scatter + total**2 / np.maximum(n, 1), n])


def _counts(n: Ints, means: Floats, variances: Floats, rng: np.random.Generator) -> Floats:
    """Draws how many users have each count, so the work does not grow with the users."""
    excess = np.maximum(variances / np.maximum(means, 1e-100) - 1, 1e-7)[..., None]
    reach = 7 * np.sqrt(variances.max()) + 7 * (1 + excess.max())
    values = np.floor(np.maximum(means - reach, 0))[..., None] + np.arange(np.ceil(2 * reach))
    shape = np.maximum(means, 1e-100)[..., None] / excess
    # The negative binomial's ratio of one mass to the last. It tends to the Poisson's as the excess vanishes.
    ratios = np.log((values + shape) / (values + 1) * excess / (1 + excess))
    log_mass = ratios.cumsum(axis=-1) - ratios
    mass = np.exp(log_mass - log_mass.max(axis=-1, keepdims=True))
    tally = rng.multinomial(n, mass / mass.sum(axis=-1, keepdims=True))
    return np.array(
        [(tally * weight).sum(axis=-1) for weight in (values, values**2, values > 0)], dtype=np.float64
    )


def _baskets(buyers: Ints, baskets: Floats, rng: np.random.Generator) -> Floats:
    cells = np.repeat(np.arange(buyers.size), buyers.ravel())
    values = baskets[cells // buyers.shape[2] % len(baskets), rng.integers(baskets.shape[1], size=len(cells))]
    sums = [np.bincount(cells, weights, buyers.size) for weights in (values, values**2, values != 0)]
    return np.array(sums, dtype=np.float64).reshape(3, *buyers.shape)
