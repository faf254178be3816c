"""Puts the report together."""

import math

import numpy as np

from trackstop.model.counts import Counts
from trackstop.model.report import ArmReport, CellReport, Report
from trackstop.model.sums import Floats
from trackstop.planner import remaining, verdicts
from trackstop.planner.history import History
from trackstop.planner.methods.evidence import Estimate, Method
from trackstop.planner.methods.glr import GlrMethod
from trackstop.planner.warnings import warnings_of

_CLEARLY = 2
"""Standard errors below 0 from which a `no_gain` arm is called harmful."""


def write_report(history: History, counts: Counts, reading: Method) -> Report:
    experiment, findings = history.experiment, reading.findings
    users, total, mature, mature_total = (
        array.sum(axis=0) for array in (counts.users, counts.total, counts.mature_users, counts.mature_total)
    )
    means = _means(mature, mature_total, reading.population.importances)
    estimates = [reading.estimate(arm) for arm in range(1, len(experiment.arms))]
    pooled = reading if isinstance(reading, GlrMethod) else GlrMethod(history, counts, reading.population)
    arms = {experiment.arms[0]: ArmReport(users=int(users[0].sum()), mean=means[0])}
    for arm, name in enumerate(experiment.arms[1:], start=1):
        figures = int(users[arm].sum()), means[arm], pooled.statistics[arm - 1]
        arms[name] = _arm_report(history, reading, arm, estimates[arm - 1], *figures)
    cells = tuple(
        CellReport(arm=arm, segment=segment, users=int(n), total=x, mature_users=int(m), mature_total=y)
        for arm, row in zip(
            experiment.arms, np.stack([users, total, mature, mature_total], 2).tolist(), strict=True
        )
        for segment, (n, x, m, y) in zip(experiment.segment_names, row, strict=True)
    )
    needed = remaining.users_needed(history, counts, estimates)
    cycle = reading.population.cycle if reading.population.waits_for == "cycle" else None
    return Report(
        experiment=experiment.name,
        state=history.state,
        users=int(users.sum()),
        mature_users=int(mature.sum()),
        delta=experiment.delta,
        delta_hat=verdicts.delta_hat(history, findings),
        decided=history.decided,
        better=verdicts.recommended(history, findings),
        best=verdicts.best_arm(history, findings),
        arms=arms,
        cells=cells,
        warnings=warnings_of(history, counts, reading),
        epoch=history.epochs[-1].number,
        serving=history.serve,
        users_needed=needed,
        seconds_needed=remaining.seconds_needed(history, counts, needed, awaited_cycle=cycle),
    )


def _arm_report(
    history: History,
    reading: Method,
    arm: int,
    estimate: Estimate,
    users: int,
    mean: float | None,
    glr: float,
) -> ArmReport:
    name = history.experiment.arms[arm]
    stored, disabled = history.stored_verdict(name), name in history.disabled
    verdict = stored.verdict if stored else "undecided"
    clearly_negative = (reading.findings[arm - 1].gain or 0) < -_CLEARLY * (estimate.error or math.inf)
    interval, relative_interval = verdicts.intervals(history, reading, arm, estimate)
    return ArmReport(
        users=users,
        mean=mean,
        lift=estimate.lift,
        interval=interval,
        relative_lift=_finite(estimate.relative_lift),
        relative_interval=relative_interval,
        glr=_finite(glr),
        delta_hat=1.0 if disabled and not stored else verdicts.arm_delta_hat(history, reading.findings, arm),
        verdict=verdict,
        harmful=verdict == "worse" or (verdict == "no_gain" and clearly_negative),
        disabled=disabled,
    )


def _means(users: Floats, total: Floats, importances: Floats) -> list[float | None]:
    """Each arm's Σ β·mean over its segments, or its plain mean while a segment that matters is empty."""
    weighted = (total / np.maximum(users, 1)) @ importances
    complete = ((users > 0) | (importances == 0)).all(axis=1)
    means = np.where(complete, weighted, total.sum(axis=1) / np.maximum(users.sum(axis=1), 1))
    return [mean if row.any() else None for mean, row in zip(means.tolist(), users, strict=True)]


def _finite(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None
