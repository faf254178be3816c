"""What simulated users do: their segments, their outcomes, and how both move."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from msgspec import structs

from trackstop.model.experiment import Experiment, Metric
from trackstop.model.sums import Floats, Ints, Sums
from trackstop.model.units import HOUR, MINUTE, Micros
from trackstop.planner.population import declared_importances
from trackstop.simulation.distributions import Distribution, draw, draw_ratio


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
class Traffic(Distribution):
    """The goal's distribution, and all else about the users.

    Shapes use A for arms and J for the declared segments (1 if none), also where no segment is read.
    """

    metrics: Mapping[str, Distribution] = field(default_factory=dict)
    """Guardrails and secondary metrics, by label. Only a ratio depends on another metric."""
    shares: Floats | None = None
    """[J]. None takes the experiment's, and failing that equal ones."""
    drift: Drift | None = None
    users_per_hour: int | None = None
    """Gives users times, and makes `traffic` and `layer` count. Without it all are mature at once."""
    hourly_shares: Floats | None = None
    """[hours, J], in place of `shares`: each hour's mix of segments, in a cycle."""
    promptness: Floats | None = None
    """[A], the part of its final outcome that a user shows before being mature."""
    potency: Floats | None = None
    """[hours], the part of the effect on the goal that each hour's users get. The last holds from then on."""
    stale: Stale | None = None
    splits_by_minute: Floats | None = None
    """[minutes, A], how another system truly assigns arms. The last holds from then on."""

    @property
    def tick(self) -> Micros:
        """How finely users' times are drawn."""
        return HOUR if self.splits_by_minute is None else MINUTE

    @property
    def users_per_tick(self) -> int:
        """0 if users have no times."""
        return (self.users_per_hour or 0) * self.tick // HOUR

    def shares_in(self, experiment: Experiment) -> Floats:
        """[J], over the long run."""
        if self.hourly_shares is not None:
            return np.asarray(self.hourly_shares.mean(axis=0))
        if self.shares is not None:
            return self.shares
        declared: Floats = np.array([segment.share or 1.0 for segment in experiment.segments] or [1.0])
        declared /= declared.sum()
        return declared

    def importances_in(self, experiment: Experiment, metric: Metric) -> Floats:
        """[J], as the planner weighs the segments in the long run."""
        importances = declared_importances(experiment, metric) if experiment.reads_segments else None
        return self.shares_in(experiment) if importances is None else importances

    def of(self, metric: Metric) -> Distribution | None:
        return self.metrics.get(metric.label) if metric.label else self

    def deciding_part(self, experiment: Experiment) -> Experiment:
        """With only the metrics that decide and have a distribution, and their denominators."""
        guardrails = tuple(metric for metric in experiment.guardrails if metric.label in self.metrics)
        denominators = {metric.per for metric in (experiment.metric, *guardrails)}
        metrics = tuple(metric for metric in experiment.metrics if metric.label in denominators)
        return structs.replace(experiment, guardrails=guardrails, metrics=metrics)

    def true_means(self, experiment: Experiment, metric: Metric | None = None) -> Floats:
        """[A], each arm's weighted mean of the goal or of `metric`, averaged over the drift."""
        metric = metric or experiment.metric
        truth = self.of(metric)
        assert truth is not None
        weights = self.importances_in(experiment, metric)
        factor = float(np.mean(self.drift.factors)) if self.drift else 1.0
        if metric.per is not None and (units := self.of(experiment.labelled(metric.per))):
            totals = units.means @ weights
            return (truth.means * units.means) @ weights / np.where(totals, totals, 1) * factor
        return truth.means @ weights * factor

    def draw(
        self,
        experiment: Experiment,
        users: Ints,
        factor: Floats,
        hours: Ints | None,
        rng: np.random.Generator,
    ) -> dict[str, Sums]:
        """The sums of `users` [P, A, J] by label, for each metric that has a distribution.

        Each of the P pieces of the batch has its own hour [P], and its drift's `factor` [P, 1, 1].
        """
        sums: dict[str, Sums] = {}
        for metric in sorted(experiment.all_metrics, key=lambda metric: metric.per is not None):
            if (truth := self.of(metric)) is None:
                continue
            own = factor if metric.label else self._weakened(factor, hours)
            if metric.per is None or truth.table is not None:
                sums[metric.label] = draw(metric, truth, users, own, rng)
            else:
                sums[metric.label] = draw_ratio(metric, truth, sums[metric.per], own, rng)
        return sums

    def _weakened(self, factor: Floats, hours: Ints | None) -> Floats:
        if hours is None or self.potency is None:
            return factor
        lost = 1 - self.potency.take(hours, mode="clip")[:, None, None]
        return np.asarray(factor * (1 - lost * (1 - self.means[0] / self.means)))
