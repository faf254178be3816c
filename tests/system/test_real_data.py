"""Two published experiments, sent through Kafka. The expected figures were computed without this program.

Hillstrom: Kevin Hillstrom, MineThatData, 2008. Karlan and List, 2007, from the CC0 experimentdatar package.
"""

import csv
from dataclasses import dataclass

import pytest

from tests.support.topics import read_topic
from tests.support.traffic import SECOND
from tests.support.trial import Trial
from trackstop.model.experiment import Experiment, Metric, Segment


@dataclass(frozen=True)
class Table:
    file: str
    arm_column: str
    segment_column: str
    value_column: str
    arms: tuple
    segments: tuple
    rows_without_segment: int
    glr: list
    stylised_risk: float
    lifts: list
    risks_to_two_digits: list


HILLSTROM = Table(
    file="hillstrom.csv",
    arm_column="segment",
    segment_column="channel",
    value_column="conversion",
    arms=("No E-Mail", "Mens E-Mail", "Womens E-Mail"),
    segments=("Phone", "Web", "Multichannel"),
    rows_without_segment=0,
    glr=[27.90751, 7.25419],
    stylised_risk=0.0085336,
    lifts=[0.0067987, 0.0031245],
    risks_to_two_digits=[1.3e-10, 0.030],
)
KARLAN_LIST = Table(
    file="karlan_list.csv",
    arm_column="letter",
    segment_column="state",
    value_column="gave",
    arms=("no_match", "match_1", "match_2", "match_3"),
    segments=("red", "blue"),
    rows_without_segment=35,
    glr=[1.43315, 3.92337, 4.06501],
    stylised_risk=1,
    lifts=[0.0028389, 0.0048014, 0.0048919],
    risks_to_two_digits=[1, 0.80, 0.73],
)


def count_rows(path, table):
    cells = {}
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            if row[table.segment_column]:
                cell = row[table.arm_column], row[table.segment_column]
                users, total = cells.get(cell, (0, 0))
                cells[cell] = users + 1, total + int(row[table.value_column])
    return cells


@pytest.mark.parametrize("table", [HILLSTROM, KARLAN_LIST], ids=lambda table: table.file)
def test_a_real_experiment_gives_exact_counts_and_the_known_figures(table, shared, redis_url, kafka):
    path = shared / "data" / table.file
    experiments = [
        Experiment(
            name=method,
            method=method,
            arms=table.arms,
            segments=tuple(Segment(name=name) for name in table.segments),
            metric=Metric(name=table.value_column, window=SECOND),
            lateness=5 * SECOND,
        )
        for method in ("glr", "epoch")
    ]
    columns = ["--arm-column", table.arm_column, "--segment-column", table.segment_column]
    with Trial(redis_url, kafka) as trial:
        trial.consumer()
        for experiment in experiments:
            trial.apply(experiment)
            trial.run(
                "send", path, "--experiment", experiment.name, *columns, "--value-column", table.value_column
            )
        for experiment in experiments:
            trial.expect_cells(count_rows(path, table), mature=True, experiment=experiment)
        by_glr, by_epoch = (trial.json("status", experiment.name) for experiment in experiments)

    def of_arms(report, field):
        return [report["arms"][arm][field] for arm in table.arms[1:]]

    assert of_arms(by_glr, "glr") == pytest.approx(table.glr, abs=1e-5)
    assert of_arms(by_epoch, "glr") == pytest.approx(table.glr, abs=1e-5)
    assert by_glr["delta_hat"] == pytest.approx(table.stylised_risk, abs=1e-7)
    assert of_arms(by_epoch, "lift") == pytest.approx(table.lifts, abs=1e-7)
    assert [float(f"{risk:.2g}") for risk in of_arms(by_epoch, "delta_hat")] == table.risks_to_two_digits
    assert len(read_topic(kafka, kafka.dead_letters_topic)) == 2 * table.rows_without_segment
    if table.rows_without_segment:
        assert any("35" in warning["message"] for warning in by_epoch["warnings"])
