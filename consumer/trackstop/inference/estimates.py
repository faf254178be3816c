"""From counts pooled over epochs, each [A, J], to the means and the family that the GLR takes."""

import numpy as np

from trackstop.inference.families import Bernoulli, Family, Gaussian, Poisson
from trackstop.model.experiment import Metric
from trackstop.model.outcomes import Reducer
from trackstop.model.sums import Floats, Sums


def cell_means(users: Floats, total: Floats) -> Floats:
    """0 where a cell is empty."""
    return total / np.where(users > 0, users, 1.0)


def smoothed_means(reducer: Reducer, users: Floats, total: Floats) -> Floats:
    """Means to allocate by, never to decide by.

    Taken at its word, a cell with no conversion yet has no variance and deserves no users. So each cell
    gets imagined users at the overall mean: one, or as many as bring half of the rarer outcome.
    """
    if reducer.takes_values:
        overall, imagined = total.sum() / max(users.sum(), 1.0), 1.0
    else:
        overall = (total.sum() + 0.5) / (users.sum() + 1)
        imagined = max(1.0, 0.5 / (min(overall, 1 - overall) if reducer.is_binary else overall))
    smoothed: Floats = (total + imagined * overall) / (users + imagined)
    return smoothed


def sample_variances(cells: Sums) -> Floats:
    """Each cell's own. One that shows no spread takes that of all users, and failing that infinity."""
    own = _variance(cells)
    if own.all():
        return own
    overall = _variance(cells.map(np.ravel).pooled())
    return np.where(own > 0, own, overall or np.inf)


def mixture_variances(variances: Floats, spread: Floats | float) -> Floats:
    """[A, 1], σ² + M²: the paper's sub-Gaussian bound on a mixture of segments with means within ±M."""
    bound: Floats = (variances.max(1) + spread * spread)[:, None]
    return bound


def family_of(metric: Metric, by_epoch: Sums) -> Family:
    """From sums [E, A, J]."""
    if not metric.reducer.takes_values:
        return Bernoulli() if metric.reducer.is_binary else Poisson()
    cells = by_epoch.pooled()
    if metric.variances is None:
        return Gaussian(sample_variances(cells))
    known = np.array(metric.variances)
    if metric.spread is not None and cells.users.shape[1] == 1:
        return Gaussian(mixture_variances(known, metric.spread))
    if known.shape == cells.users.shape:
        return Gaussian(known)
    # Oblivious, and nobody said how far apart the segments are: the data must.
    return Gaussian(np.maximum(mixture_variances(known, 0.0), sample_variances(cells)))


def _variance(cells: Sums) -> Floats:
    return np.where(cells.users > 1, cells.scatter / np.maximum(cells.users - 1, 1e-9), 0.0)
