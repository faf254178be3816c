"""Equal log lines are throttled, whoever writes them."""

import json
import subprocess
import sys

PROGRAM = """
import logging, time, structlog
from trackstop_allocator.common.logs import configure_logging

configure_logging()
log = structlog.get_logger()
time.monotonic = lambda: now
for now in (0, 31):
    for number in range(100):
        log.error("the same")
        log.warning("another", number=number)
        logging.getLogger("asyncio").error("a library\\nsocket %d", number, exc_info=OSError(24, "no files"))
"""


def test_only_equal_lines_are_dropped_and_the_next_says_how_many():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True)
    lines = [json.loads(line) for line in done.stderr.splitlines()]

    def repeats(event):
        return [line.get("repeats", 0) for line in lines if line["event"] == event]

    assert repeats("the same") == repeats("a library") == [0] * 10 + [90] + [0] * 9
    assert repeats("another") == [0] * 200
    assert all("no files" in line["exception"] for line in lines if line["event"] == "a library")
