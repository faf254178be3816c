"""What the present counts say of an experiment. Each part is worked out on first use, and once."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from msgspec import structs

from trackstop.inference.periods import join_minutes
from trackstop.model.counts import Counts
from trackstop.model.experiment import Metric
from trackstop.model.sums import Floats
from trackstop.planner.assignment import Assignment
from trackstop.planner.balance import unbalanced
from trackstop.planner.comparison import MetricComparison, comparable_cells, cycle_of, epoch_starts
from trackstop.planner.history import History
from trackstop.planner.methods.epoch import EpochMethod
from trackstop.planner.methods.evidence import Method
from trackstop.planner.methods.glr import GlrMethod
from trackstop.planner.policy import DEFAULT_POLICY, Policy
from trackstop.planner.population import Population, population_of
from trackstop.planner.questions import Question, guardrail_question
from trackstop.planner.rivals import Rivals
from trackstop.planner.streams import streams_of, touched_epochs


class Assessment:
    """It stays good for the later histories of one step, since no verdict changes what the counts say."""

    def __init__(self, history: History, counts: Counts, policy: Policy = DEFAULT_POLICY) -> None:
        self._history, self._policy = history, policy
        self._comparisons: dict[str, MetricComparison] = {}
        self._guardrails: dict[int, dict[str, Question | None]] = {}
        self.experiment = history.experiment
        self.counts = join_minutes(counts)
        self.streams = {
            metric.label: streams_of(history, self.counts, metric) for metric in self.experiment.all_metrics
        }
        self.population = self._population(self.experiment.metric)
        self.assignment = Assignment(history, self.counts)
        self.unbalanced = (
            unbalanced(history, self.counts, self.assignment.assignable)
            if self.experiment.covariates
            else history.unbalanced
        )
        self.multiplicities = history.multiplicities

    @cached_property
    def goal(self) -> Method:
        if self.experiment.method == "glr":
            return self.pooled
        return EpochMethod(self.experiment, self.goal_comparison, self.multiplicities, self._policy)

    @cached_property
    def pooled(self) -> GlrMethod:
        """The paper's view of the goal, whatever the method."""
        return GlrMethod(self._history, self.counts, self.population)

    @property
    def goal_comparison(self) -> MetricComparison:
        comparison = self.comparison(self.experiment.metric)
        assert comparison is not None
        return comparison

    @cached_property
    def rivals(self) -> Rivals:
        return Rivals(self.experiment, self.goal_comparison)

    def comparison(self, metric: Metric) -> MetricComparison | None:
        """Of the users who are mature for the metric. None if it has not been counted."""
        if metric.label not in self._comparisons:
            if (counted := self.counts.of(metric)) is None:
                return None
            population = self._population(metric) if metric.label else self.population
            whole = ~touched_epochs(self._history, self.counts, self.streams[metric.label])
            self._comparisons[metric.label] = MetricComparison(
                structs.replace(metric, covariate=None) if metric.covariate in self.unbalanced else metric,
                comparable_cells(
                    counted.mature, self.counts.epochs, self.assignment.assignable & whole[:, None]
                ),
                population,
                cycle=cycle_of(self.experiment, counted, self.counts.epochs, population),
                least_users=self.experiment.least_users_for(metric),
            )
        return self._comparisons[metric.label]

    def cycle_weights(self, metric: Metric) -> Floats:
        """As `MetricCounts.cycle_weights`, for an export."""
        weights, counted = np.zeros(self.counts.users.shape), self.counts.of(metric)
        if counted and (comparison := self.comparison(metric)) and comparison.factors is not None:
            lengths = np.diff(epoch_starts(counted.mature, self.counts.epochs), append=len(weights))
            weights[:, 1:] = comparison.factors.transpose(2, 0, 1).repeat(lengths, axis=0)
        return weights

    def guardrails(self, arm: int) -> dict[str, Question | None]:
        """By label. None for one that cannot be compared yet."""
        if arm not in self._guardrails:
            guardrails = self.experiment.guardrails
            self._guardrails[arm] = {metric.label: self._guardrail(metric, arm) for metric in guardrails}
        return self._guardrails[arm]

    def open_questions(self, history: History, arm: int) -> list[Question | None]:
        """The arm's goal and guardrails, but for those that `history` has settled."""
        name = self.experiment.arms[arm]
        goal = [] if history.stored_verdict(name) else [self.goal.evidence[arm - 1].question]
        return [*goal, *(self.guardrails(arm)[label] for label in history.guardrails_with(name, "open"))]

    def is_silent(self, metric: Metric) -> bool:
        return any(stream.is_silent for stream in self.streams[metric.label])

    def _population(self, metric: Metric) -> Population:
        population = population_of(self._history, self.counts, metric)
        if self.is_silent(metric) and population.waits_for != "fault":
            return replace(population, waits_for="events")
        return population

    def _guardrail(self, metric: Metric, arm: int) -> Question | None:
        if (comparison := self.comparison(metric)) is None:
            return None
        return guardrail_question(self.experiment, comparison, arm, self.multiplicities[arm - 1])
