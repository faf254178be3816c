"""The speed and memory of `analyze`, each paired with c7a062f, DuckDB or tea-tasting on the same data.

Run it with `python -m benchmarks.analyze`. At ten million rows it needs about 3 GB in the temporary
directory, and most of its time goes to c7a062f. Everything runs three times, and every run's counts are
checked.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from benchmarks.pairs import Ratio, ratio_by_round
from benchmarks.table import Row, print_table
from tests.support import released

Totals = dict[str, tuple[int, float]]
"""Users and total, by arm."""

_START = 1_700_000_000_000
_SPEC = {"name": "checkout", "arms": ["control", "short"], "metric": {"name": "buy", "family": "gaussian"}}
_ONE_GB = 10**9
_ROUNDS = 3
_PEER = """
import duckdb, json, sys
query = '''SELECT arm, count(*), sum(value), sum(value * value) FROM (
    SELECT first(arm) AS arm, sum(value) AS value FROM read_csv(?) GROUP BY "user") GROUP BY arm'''
duckdb.execute('SET enable_progress_bar = false')
rows = duckdb.execute(query, [sys.argv[1]]).fetchall()
print(json.dumps({"cells": [{"arm": arm, "users": users, "total": total} for arm, users, total, _ in rows]}))
"""


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int = 0

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s ({self.cpu_seconds:.1f} s of CPU)"


def _users(count: int) -> str:
    """A query for users in no order of id, a tenth of whom buy, over ten days."""
    return f"""SELECT (i * 7919) % 1000000007 AS id, ['control', 'short'][1 + (hash(i) % 2)::INTEGER] AS arm,
        CASE WHEN hash(i, 1) % 10 = 0 THEN (1 + hash(i, 2) % 400) / 4 ELSE 0 END AS value,
        {_START} + i * 864000000 // {count} AS ts FROM range({count}) AS numbers(i)"""


def _totals(users: int) -> Totals:
    rows = duckdb.execute(f"SELECT arm, count(*), sum(value) FROM ({_users(users)}) GROUP BY arm").fetchall()
    return {arm: (count, total) for arm, count, total in rows}


def _write_table(path: Path, rows: int) -> Totals:
    duckdb.sql(f"SELECT 'user-' || id AS user, arm, value FROM ({_users(rows)})").to_csv(str(path))
    return _totals(rows)


def _write_log(path: Path, events: int) -> Totals:
    users = round(events / 1.1)
    exposure = """'{"type": "exposure", "experiment": "checkout", "user": "user-' || id
        || '", "arm": "' || arm || '", "ts": ' || ts || '}'"""
    conversion = """'{"type": "conversion", "metric": "buy", "user": "user-' || id || '", "value": ' || value
        || ', "ts": ' || (ts + 60000) || '}'"""
    lines = f"CASE WHEN value > 0 THEN [{exposure}, {conversion}] ELSE [{exposure}] END"
    duckdb.sql(f"SELECT unnest({lines}) FROM ({_users(users)})").to_csv(
        str(path), header=False, sep="\t", quotechar=""
    )
    return _totals(users)


def _check(cells: list[dict[str, Any]], expected: Totals) -> None:
    if {cell["arm"]: (cell["users"], cell["total"]) for cell in cells} != expected:
        raise SystemExit(f"wrong counts: {cells}, where {expected} is right")


def _run(arguments: list[str], expected: Totals, variables: Mapping[str, str] = {}) -> Run:
    """A whole process, with its start."""
    measured = [sys.executable, "-c", _MEASURE, sys.executable, *arguments]
    done = subprocess.run(measured, env=os.environ | variables, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    _check(json.loads(done.stdout)["cells"], expected)
    return Run(*json.loads(done.stderr.splitlines()[-1]))


# A child's peak memory starts at its parent's, so a small process starts and measures it.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print([time.perf_counter() - start, used.ru_utime + used.ru_stime, peak], file=sys.stderr)
"""


def _timed(call: Callable[[], object]) -> Run:
    start, cpu_start = time.perf_counter(), time.process_time()
    call()
    return Run(time.perf_counter() - start, time.process_time() - cpu_start)


def _in_turn(*calls: Callable[[], Run]) -> list[tuple[Run, ...]]:
    """The runs of each. They take turns, to meet the same machine."""
    return list(zip(*([call() for call in calls] for _ in range(_ROUNDS)), strict=True))


def _median(runs: Sequence[Run]) -> Run:
    """The median time, with the highest peak of memory."""
    return sorted(runs)[_ROUNDS // 2]._replace(peak_bytes=max(run.peak_bytes for run in runs))


def _medians(*calls: Callable[[], Run]) -> list[Run]:
    return list(map(_median, _in_turn(*calls)))


def _time_ratio(runs: Sequence[Run], others: Sequence[Run]) -> Ratio:
    return ratio_by_round((run.seconds for run in runs), (run.seconds for run in others))


def _file_rows(folder: Path, kind: str, rows: int, *, with_release: bool) -> Iterator[Row]:
    spec, path = folder / "checkout.json", folder / ("users.csv" if kind == "table" else "events.jsonl")
    spec.write_text(json.dumps(_SPEC))
    write, speedup = (_write_table, 10) if kind == "table" else (_write_log, 5)
    what = f"a CSV of {rows:,} users with ids" if kind == "table" else f"a native log of {rows:,} events"
    command = ["-m", "trackstop", "analyze", str(spec), str(path), "--json"]
    expected = write(path, rows // 10)
    (small,) = _medians(lambda: _run(command, expected))
    expected = write(path, rows)
    calls = {"ours": partial(_run, command, expected)}
    if kind == "table":
        calls["DuckDB"] = partial(_run, ["-c", _PEER, str(path)], expected)
    if with_release:
        calls["release"] = partial(_run, command, expected, released.environment())
    runs = dict(zip(calls, _in_turn(*calls.values()), strict=True))
    ours = _median(runs["ours"])
    yield Row(what, str(ours))
    if old := runs.get("release"):
        gain = _time_ratio(old, runs["ours"])
        yield Row(
            f"against c7a062f, at {_median(old)}", f"{gain} as fast", f"{speedup}×", gain.median >= speedup
        )
    if peer := runs.get("DuckDB"):
        cost = _time_ratio(runs["ours"], peer)
        yield Row(
            f"against DuckDB's own grouping, at {_median(peer)}", f"{cost} the time", "3×", cost.median <= 3
        )
    ratio = ours.seconds / small.seconds
    yield Row(f"against a tenth of the rows, at {small}", f"{ratio:.1f}× the time", "12×", ratio <= 12)
    yield Row("peak memory", f"{ours.peak_bytes / 1e6:.0f} MB", "1 GB", ours.peak_bytes <= _ONE_GB)
    path.unlink()


def _frame_rows(rows: int) -> Iterator[Row]:
    """Both read three metrics, one with a covariate, from the same frame. tea-tasting is fastest on Polars.

    It takes each row for a user, while `analyze` also looks for repeated ids.
    """
    import polars
    import tea_tasting

    import trackstop

    columns = "id AS user, arm, value, (value > 0)::INTEGER AS bought, (hash(id) % 4)::INTEGER AS visits"
    frame = duckdb.sql(f"SELECT {columns}, value / 2 + hash(id, 3) % 20 AS prior FROM ({_users(rows)})").df()
    further = {"bought": {"name": "buy"}, "visits": {"name": "visit", "family": "poisson"}}
    spec = _SPEC | {"metric": {"name": "buy", "family": "gaussian", "covariate": "prior"}, "metrics": further}
    metrics = {name: tea_tasting.Mean(name) for name in further} | {
        "value": tea_tasting.Mean("value", "prior")
    }
    peer = tea_tasting.Experiment(metrics, variant="arm")
    expected = _totals(rows)
    for library, data in (("pandas", frame), ("Polars", polars.from_pandas(frame))):
        calls = partial(trackstop.analyze, spec, data), partial(peer.analyze, data, control="control")
        _check(calls[0]().to_dict()["cells"], expected)
        calls[1]()  # Each has now imported what it needs.
        ours, theirs = _medians(*(partial(_timed, call) for call in calls))
        what, target = f"a {library} frame of {rows:,} users with ids", f"tea-tasting's {theirs}, plus 1 s"
        yield Row(what, str(ours), target, ours.seconds <= theirs.seconds + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--only", choices=("table", "log", "frame"))
    parser.add_argument("--no-release", action="store_true", help="Leave out c7a062f, which is slow.")
    arguments = parser.parse_args()
    duckdb.execute("SET enable_progress_bar = false")

    def results(folder: Path) -> Iterator[Row]:
        for kind in ("table", "log"):
            if arguments.only in (None, kind):
                yield from _file_rows(folder, kind, arguments.rows, with_release=not arguments.no_release)
        if arguments.only in (None, "frame"):
            yield from _frame_rows(arguments.rows)

    with tempfile.TemporaryDirectory() as folder:
        print_table(results(Path(folder)))


if __name__ == "__main__":
    main()
