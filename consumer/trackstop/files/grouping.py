"""The one query that adds up users into cells, whatever they were read from.

It reads a relation with a row for each user: cell, ts, epoch, an outcome y0, y1... for each of
`Experiment.all_metrics`, and x0, x1... for `Experiment.covariates`. An outcome is NULL where it is left out.
A cell is arm * segments + segment.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trackstop.files.assembly import CellSums, MetricSums, arrivals_of, assemble
from trackstop.files.database import Database
from trackstop.model.counts import Arrivals, Counts, slice_width
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.periods import FIRST_MINUTE_EPOCH
from trackstop.model.sums import Floats, PairedSums, Sums
from trackstop.model.units import MINUTE, Micros

UNTIMED = 1 << 62
"""The `ts` of a row that has no time. It follows every real one."""

_WELL_CONDITIONED = 1e-3


def epoch_sql(epoch: str, ts: str) -> str:
    """A row's own epoch, else its minute, else 0."""
    minute = f"{FIRST_MINUTE_EPOCH} + {ts} // {MINUTE}"
    return f"coalesce({epoch}, CASE WHEN {ts} < {UNTIMED} THEN {minute} ELSE 0 END)"


def add_up(
    database: Database,
    experiment: Experiment,
    users: str,
    metrics: Sequence[Metric],
    mature_until: Mapping[str, Micros] | None = None,
) -> Counts:
    """Counts `metrics`. `mature_until` goes by label, and without it everyone is mature."""
    last = database.row(f"SELECT max(ts) FILTER (ts < {UNTIMED}) FROM {users}")[0]
    values, aggregates, mature = [], [], {}
    for index, metric in enumerate(metrics):
        y, x = _outcome_and_pair(experiment, metric)
        values += [f"{y} AS y{index}", *([f"{x} AS x{index}"] if x else [])]
        aggregates += _aggregates(metric, index, f"all{index}_", "")
        mature[metric.label] = f"y{index} IS NOT NULL"
        if mature_until and last is not None and last >= mature_until[metric.label]:
            mature[metric.label] += f" AND ts < {mature_until[metric.label]}"
            aggregates += _aggregates(metric, index, f"mature{index}_", f"FILTER ({mature[metric.label]})")
    database.run(f"""
        CREATE VIEW outcomes AS SELECT epoch, cell, ts, {", ".join(values)} FROM {users};
        CREATE TABLE sums AS SELECT epoch, cell, {", ".join(aggregates)} FROM outcomes
        GROUP BY epoch, cell ORDER BY epoch, cell""")

    def between(first: int, last: int) -> CellSums:
        found = database.arrays(f"FROM sums WHERE epoch BETWEEN {first} AND {last}")
        by_label = {}
        for index, metric in enumerate(metrics):
            everyone = _sums(found, f"all{index}_")
            apart = f"mature{index}_users" in found
            by_label[metric.label] = MetricSums(everyone, _sums(found, f"mature{index}_") if apart else None)
        return CellSums(epochs=found["epoch"].astype(np.int64), cells=found["cell"], metrics=by_label)

    epochs = database.arrays("SELECT DISTINCT epoch FROM sums ORDER BY epoch")["epoch"].astype(np.int64)
    arrivals = {} if last is None else _arrivals(database, experiment, mature, mature_until or {})
    return assemble(experiment, epochs, between, arrivals)


def _outcome_and_pair(experiment: Experiment, metric: Metric) -> tuple[str, str | None]:
    """Both are NULL unless both are there."""
    y = _capped(experiment, metric)
    if metric.per is not None:
        x = _capped(experiment, experiment.labelled(metric.per))
    elif metric.covariate:
        x = f"x{experiment.covariates.index(metric.covariate)}"
    else:
        return y, None
    return f"CASE WHEN {x} IS NOT NULL THEN {y} END", f"CASE WHEN {y} IS NOT NULL THEN {x} END"


def _capped(experiment: Experiment, metric: Metric) -> str:
    y = f"y{experiment.all_metrics.index(metric)}"
    if (cap := metric.outcome.cap) is None:
        return y
    limit = f"'{cap!r}'::DOUBLE"
    return f"CASE WHEN {y} > {limit} THEN {limit} WHEN {y} < -{limit} THEN -{limit} ELSE {y} END"


def _aggregates(metric: Metric, index: int, prefix: str, only: str) -> list[str]:
    y, x = f"y{index}", f"x{index}"
    sums = {"users": f"count({y})", "total": f"fsum({y})"}
    if not metric.reducer.is_binary:
        sums |= {"nonzero": f"count_if({y} <> 0)", "squares": f"fsum({y} * {y})", "variance": f"var_pop({y})"}
    if metric.per is not None or metric.covariate:
        sums |= {"x_total": f"fsum({x})", "x_variance": f"var_pop({x})", "covariance": f"covar_pop({x}, {y})"}
    return [f"coalesce({value} {only}, 0)::DOUBLE AS {prefix}{name}" for name, value in sums.items()]


def _sums(found: Mapping[str, NDArray[Any]], prefix: str) -> Sums:
    sums: dict[str, Floats] = {
        name.removeprefix(prefix): found[name] for name in found if name.startswith(prefix)
    }
    users, total = sums["users"], sums["total"]
    squares, nonzero = sums.get("squares", total), sums.get("nonzero", total)
    scatter = Sums.from_squares(users=users, total=total, squares=squares, nonzero=nonzero).scatter
    if "variance" in sums:
        # Squares give the same digits in any order of rows, but a large mean cancels most of them.
        # DuckDB's variance is Welford's, which keeps them.
        scatter = np.where(scatter > _WELL_CONDITIONED * squares, scatter, users * sums["variance"])
    paired = None
    if "x_total" in sums:
        paired = PairedSums(
            total=sums["x_total"], scatter=users * sums["x_variance"], cross=users * sums["covariance"]
        )
    return Sums(users=users, total=total, scatter=scatter, nonzero=nonzero, paired=paired)


def _arrivals(
    database: Database, experiment: Experiment, mature: Mapping[str, str], until: Mapping[str, Micros]
) -> dict[str, Arrivals | None]:
    """`mature` holds the condition for each metric's users."""
    counted = ", ".join(
        f"count(*) FILTER ({condition}) AS n{at}" for at, condition in enumerate(mature.values())
    )
    found = database.arrays(
        f"""SELECT ts // {slice_width(experiment)} AS slice,
            cell % {len(experiment.segment_names)} AS segment, {counted}
        FROM outcomes WHERE ts < {UNTIMED} GROUP BY slice, segment"""
    )
    return {
        label: arrivals_of(experiment, found["slice"], found["segment"], found[f"n{at}"], until.get(label))
        for at, label in enumerate(mature)
    }
