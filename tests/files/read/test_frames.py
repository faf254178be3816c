"""Data frames and Parquet files give what the same rows give as text."""

import random

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.events.records import TEN
from tests.files.reading import analyse_file, approximately, experiment_with
from trackstop.files.read import sheet

EXPERIMENT = experiment_with("gaussian", metrics={"seen": {"name": "see"}})
LATER_CELLS = {
    "plain rows": {},
    "gaps": {"value": None, "seen": 2},
    "another experiment": {"experiment": "f"},
    "an unknown arm": {"arm": "c"},
    "a repeated user": {"user": 3},
}


def as_parquet(frame, path):
    frame.to_parquet(path)
    return path


@pytest.mark.parametrize("change", LATER_CELLS)
@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "parquet"])
def test_rows_after_the_sample_give_the_report_and_notes_of_a_csv(
    analyze, tmp_path, monkeypatch, kind, change
):
    monkeypatch.setattr(sheet, "SAMPLE_ROWS", 10)
    rng = random.Random(0)
    rows = [
        {"user": n, "arm": rng.choice("ab"), "value": rng.randrange(9) / 4, "seen": n % 2, "experiment": "e"}
        | (LATER_CELLS[change] if n in (10, 57) else {})
        for n in range(100)
    ]
    frame = pd.DataFrame(rows)
    make = {"pandas": frame.copy, "polars": lambda: pl.DataFrame(rows), "arrow": lambda: pa.table(frame)}
    data = make[kind]() if kind in make else as_parquet(frame, tmp_path / "users.parquet")
    found, expected = analyse_file(data, EXPERIMENT), analyze(frame.to_csv(index=False), EXPERIMENT)
    assert found.report | {"warnings": []} == approximately(expected.report | {"warnings": []})
    assert found.said == expected.said.replace("line 12", "row 11").replace("line 59", "row 58").replace(
        "lines", "rows"
    )


def test_a_parquet_column_may_have_the_name_of_duckdbs_row_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet, "SAMPLE_ROWS", 10)
    frame = pd.DataFrame({"arm": ["a", "b"] * 20, "value": 1, "file_row_number": 0})
    result = analyse_file(as_parquet(frame, tmp_path / "users.parquet"), experiment_with())
    assert result.arms == {"a": (20, 20), "b": (20, 20)}


def test_a_pandas_frame_of_events_may_hold_dicts_lists_and_arrays():
    def parameters(**values):
        return [{"key": key, "value": {"string_value": text}} for key, text in values.items()]

    frame = pd.DataFrame(
        {
            "event_name": ["experiment_viewed", "buy", "buy"],
            "user_pseudo_id": "1.2",
            "event_timestamp": [TEN, TEN + 1, TEN + 2],
            "event_params": [
                parameters(experiment_id="e", variation_id="b"),
                np.array(parameters(value="2")),
                None,
            ],
            "ecommerce": [None, None, {"purchase_revenue": np.float64(0.5)}],
        }
    )
    assert analyse_file(frame, experiment_with("gaussian"), preset="ga4").arms["b"] == (1, 2.5)
    assert isinstance(frame.ecommerce[2], dict)
