"""Time and memory of `trackstop analyze` on a million rows and on ten million.

Run it with `python -m benchmarks.analyze`. It needs about 2 GB in the temporary directory.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from benchmarks.table import Row, print_table

BLOCK_ROWS = 10_000
ARMS, SEGMENTS = ("control", "short", "long"), ("mobile", "desktop")
EXPERIMENT = {
    "name": "e",
    "arms": ARMS,
    "metric": {"name": "buy"},
    "segments": {name: {} for name in SEGMENTS},
}
START = 1_700_000_000


class Block(NamedTuple):
    """Rows that are repeated to make a file, with the repeat's number in place of each @ in the ids."""

    header: str
    text: str
    users: Counter[tuple[str, str]]
    converted: Counter[tuple[str, str]]


class Run(NamedTuple):
    seconds: float
    megabytes: float


def make_block(*, as_log: bool) -> Block:
    rng = random.Random(0)
    lines: list[str] = []
    users: Counter[tuple[str, str]] = Counter()
    converted: Counter[tuple[str, str]] = Counter()
    while len(lines) < BLOCK_ROWS:
        user, arm, segment = f"@-{len(lines)}", rng.choice(ARMS), rng.choice(SEGMENTS)
        ts, converts = START + rng.randrange(14 * 86_400), rng.random() < 0.2 and len(lines) + 1 < BLOCK_ROWS
        users[arm, segment] += 1
        converted[arm, segment] += converts
        if not as_log:
            lines.append(f"{user},{arm},{segment},{converts:d},{ts}")
            continue
        shared = {"user": user, "ts": ts}
        lines.append(
            json.dumps({"type": "exposure", "experiment": "e", "arm": arm, "segment": segment, **shared})
        )
        if converts:
            lines.append(json.dumps({"type": "conversion", "metric": "buy", **shared}))
    rng.shuffle(lines)
    return Block("" if as_log else "user,arm,segment,value,ts\n", "\n".join(lines) + "\n", users, converted)


def measure(folder: Path, block: Block, rows: int) -> Run:
    repeats = rows // BLOCK_ROWS
    spec, data, result = folder / "e.json", folder / "data", folder / "report.json"
    spec.write_text(json.dumps(EXPERIMENT))
    with data.open("w") as file:
        file.write(block.header)
        file.writelines(block.text.replace("@", str(repeat)) for repeat in range(repeats))
    command = [sys.executable, "-m", "trackstop", "analyze", str(spec), str(data), "--json"]
    command += ["--as-of", str(START + 15 * 86_400)]
    with result.open("w") as output, subprocess.Popen(command, stdout=output) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("analyze failed")
    cells = {
        (cell["arm"], cell["segment"]): (cell["users"], cell["total"])
        for cell in json.loads(result.read_text())["cells"]
    }
    if cells != {
        cell: (users * repeats, block.converted[cell] * repeats) for cell, users in block.users.items()
    }:
        raise SystemExit(f"analyze gave wrong counts: {cells}")
    return Run(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1_024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", type=int, default=10_000_000, help="of the larger file; a multiple of 100,000"
    )
    rows = parser.parse_args().rows
    table = []
    with tempfile.TemporaryDirectory(prefix="trackstop-benchmark-") as folder:
        for name, as_log in (("a table of users with ids and times", False), ("an event log", True)):
            block = make_block(as_log=as_log)
            small, large = (measure(Path(folder), block, size) for size in (rows // 10, rows))
            slower, larger = large.seconds / small.seconds, large.megabytes / small.megabytes
            table += [
                Row(
                    f"`analyze`, {rows:,} rows of {name}",
                    f"{large.seconds:.0f} s of CPU, {large.megabytes:.0f} MB",
                ),
                Row(
                    "its time against a tenth of the rows",
                    f"{slower:.1f} times",
                    "linear: at most 12",
                    slower <= 12,
                ),
                Row(
                    "its memory against a tenth", f"{larger:.2f} times", "bounded: at most 1.5", larger <= 1.5
                ),
            ]
    print_table(table)


if __name__ == "__main__":
    main()
