"""Parquet, workbooks, folders and patterns."""

import gzip
import json
from datetime import UTC, datetime
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from typer.testing import CliRunner

from tests.files.reading import NOW, analyse_file, conversion, experiment_with, exposure, json_lines
from trackstop.cli.main import app
from trackstop.files.database import open_database
from trackstop.files.read.data import open_data
from trackstop.files.read.options import ReadOptions
from trackstop.files.send import Topics, table_records
from trackstop_allocator.errors import InvalidInputError

SPEND = experiment_with("gaussian")
NOON = datetime(2026, 11, 30, 12, tzinfo=UTC)
HEADERS = ["user", "arm", "value", "ts"]
ROWS = [[1, "a", 1.25], [2, "a", 0.0], [3, "b", 1.234], [4, "b", -2.0], [5, "b", 1000.0]]
ARMS = {"a": (2, 1.25), "b": (3, pytest.approx(999.234))}


def save_parquet(path, **columns):
    parquet.write_table(pa.table(columns), path)
    return path


def save_workbook(path, hidden=(), **sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    workbook.save(path)
    return path


def save_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


@pytest.mark.parametrize("number", [float, str, lambda value: Decimal(str(value))])
def test_parquet_is_read_with_its_own_types(tmp_path, number):
    users, arms, values = zip(*ROWS, strict=True)
    path = save_parquet(
        tmp_path / "it's [1].parquet",
        user=users,
        arm=pa.array(arms).dictionary_encode(),
        value=list(map(number, values)),
        ts=[NOON] * 5,
    )
    assert analyse_file(path, SPEND).arms == ARMS


def test_parquet_keeps_long_ids_apart_and_reads_booleans_and_nulls(tmp_path):
    users = [2**60, 2**60 + 1, 2**60 + 2, 2**60]
    path = save_parquet(tmp_path / "data", user=users, arm=list("aaba"), value=[True, None, True, False])
    assert analyse_file(path, experiment_with(), missing="zero").arms == {"a": (2, 1), "b": (1, 1)}


def test_parquet_holds_counts_or_a_log(tmp_path):
    counts = save_parquet(tmp_path / "counts", arm=["a", "b"], users=[10, 20], total=[3, 4])
    assert analyse_file(counts, experiment_with()).arms == {"a": (10, 3), "b": (20, 4)}
    events = [exposure("u"), exposure("v", "b"), conversion("v")]
    columns = {key: [event.get(key) for event in events] for key in events[0] | events[2]}
    log = save_parquet(tmp_path / "log", **columns)
    assert analyse_file(log, experiment_with()).arms == {"a": (1, 0), "b": (1, 1)}


def test_a_workbooks_data_is_found_among_sheets_and_under_a_title(tmp_path):
    path = save_workbook(
        tmp_path / "book.xlsx",
        hidden=["Old"],
        Notes=[["Read me"]],
        Old=[HEADERS, [9, "a", 7]],
        Data=[["Mail test"], [], HEADERS, *([*row, NOON.replace(tzinfo=None)] for row in ROWS)],
    )
    assert analyse_file(path, SPEND).arms == ARMS


def test_a_sheet_is_chosen_by_name_or_number(tmp_path):
    path = save_workbook(
        tmp_path / "book.xlsx", May=[HEADERS[:3], *ROWS], June=[["arm", "value"], ["a", 7], ["b", True]]
    )
    assert "only the sheet 'May' is read" in analyse_file(path, SPEND).warnings["data_file"]
    for sheet in ("june", "2"):
        assert analyse_file(path, SPEND, sheet=sheet).arms == {"a": (1, 7), "b": (1, 1)}
    with pytest.raises(InvalidInputError, match="--sheet takes one of 'May', 'June'"):
        analyse_file(path, SPEND, sheet="July")


def test_a_workbooks_bad_row_is_named_by_its_number(tmp_path):
    path = save_workbook(tmp_path / "book.xlsx", Data=[[], [], ["arm", "value"], ["a", 1], [], ["b", "x"]])
    with pytest.raises(InvalidInputError, match="6: value is not a number: 'x'"):
        analyse_file(path, SPEND)


def test_a_file_that_was_cut_short_is_refused(tmp_path):
    for path in (
        save_parquet(tmp_path / "cut.parquet", arm=["a"], value=[1]),
        save_workbook(tmp_path / "cut.xlsx", Data=[HEADERS[:3], *ROWS]),
    ):
        path.write_bytes(path.read_bytes()[:-40])
        with pytest.raises(InvalidInputError, match=path.name):
            analyse_file(path, SPEND)


def test_a_folder_is_one_table_whatever_its_files_formats(tmp_path):
    other = "user,arm,value\n9,a,100\n"
    files = {"1.csv": "user,arm,value\n1,a,1\n", "in/2.csv.gz": gzip.compress(b"value;arm;user\n2;b;2\n")}
    save_files(tmp_path, files | dict.fromkeys([".3.csv", "_tmp/4.csv", "~$5.xlsx", "notes.md"], other))
    save_parquet(tmp_path / "6.parquet", user=[1, 3], arm=["a", "b"], value=[4, 8])
    result = analyse_file(tmp_path, SPEND)
    assert result.arms == {"a": (1, 5), "b": (2, 10)}
    assert "notes.md, which is not named like a data file" in result.said


def test_a_folders_name_gives_its_files_a_column(tmp_path):
    save_files(tmp_path, {"arm=a/0.csv": "user,value\n1,1\n2,2\n", "arm=b/0.csv": "user,value\n3,4\n"})
    for data in (tmp_path, f"{tmp_path}/*/*.csv"):
        assert analyse_file(data, SPEND).arms == {"a": (2, 3), "b": (1, 4)}


def test_a_pattern_reads_each_matching_file_once(tmp_path):
    files = {"1.csv": "arm,value\na,1\n", "x/y/2.csv": "arm,value\nb,2\n", "3.tsv": "arm\tvalue\nb\t4\n"}
    save_files(tmp_path, files)
    for data in (f"{tmp_path}/**/*.csv", [f"{tmp_path}/**/*.csv", tmp_path / "1.csv"]):
        assert analyse_file(data, SPEND).arms == {"a": (1, 1), "b": (1, 2)}
    with pytest.raises(InvalidInputError, match="there is no data file there"):
        analyse_file(f"{tmp_path}/*.parquet", SPEND)


def test_logs_join_across_files_but_not_with_a_table(tmp_path):
    seen = json_lines([exposure("u"), exposure("v", "b")])
    save_files(tmp_path, {"1.jsonl": json_lines([conversion("v")]), "2.jsonl": seen})
    assert analyse_file(tmp_path, experiment_with()).arms == {"a": (1, 0), "b": (1, 1)}
    save_files(tmp_path, {"3.csv": "arm,value\na,1\n"})
    with pytest.raises(InvalidInputError, match=r"3\.csv"):
        analyse_file(tmp_path, experiment_with())


@pytest.mark.parametrize("path", ["parts", "parts/*"])
def test_check_and_send_read_every_format(tmp_path, path):
    users = pd.DataFrame({"user": range(6), "arm": ["a", "b"] * 3, "value": [0, 1, 0, 0, 1, 0]})
    (folder := tmp_path / "parts").mkdir()
    users[:2].to_csv(folder / "1.csv.gz", index=False)
    users[2:4].to_parquet(folder / "2.parquet")
    users[4:].to_excel(folder / "3.xlsx", index=False)
    checked = CliRunner().invoke(app, ["check", str(tmp_path / path), "--json"], catch_exceptions=False)
    assert json.loads(checked.stdout)["outcomes"] == {"user": 6}
    with open_data(tmp_path / path, ReadOptions()) as data:
        topics = Topics(exposures="seen", conversions="bought")
        sent = list(table_records(data, topics, "e", known=None, family="bernoulli", now=NOW))
    by_topic = sorted((record.topic, json.loads(record.value)["user"]) for record in sent)
    assert by_topic == [("bought", "1"), ("bought", "4"), *(("seen", str(user)) for user in range(6))]


def test_duckdb_fetches_and_loads_no_extension_of_its_own_accord():
    with open_database() as database:
        settings = database.run(
            "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%_known_extensions'"
        )
        loaded = dict(
            database.run("SELECT extension_name, install_mode FROM duckdb_extensions() WHERE loaded")
        )
    assert settings == [("false",), ("false",)]
    assert {"icu", "json", "parquet"} <= loaded.keys()
    assert set(loaded.values()) == {"STATICALLY_LINKED"}


def test_check_points_to_the_presets_when_no_record_is_an_event(tmp_path):
    (tmp_path / "log.jsonl").write_text('{"type": "track", "event": "Order Completed", "userId": "u"}\n')
    assert "--preset" in CliRunner().invoke(app, ["check", str(tmp_path / "log.jsonl")]).stdout
