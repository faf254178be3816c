"""The same per-user join in quixstreams, with its defaults: RocksDB state backed by a changelog topic.

The first exposure fixes the cell, and a conversion counts once if it is in the window, whichever comes first.
The totals stay in memory, and nothing matures or expires, which favours this program.
"""

import json
import sys
import tempfile
import time
from collections import Counter
from typing import Any

from quixstreams import Application, State

WINDOW_MS = 3_600_000

brokers, exposures, conversions, records = sys.argv[1:]
users: Counter[str] = Counter()
converted: Counter[str] = Counter()
progress = {"began": 0.0, "ended": 0.0, "seen": 0}


def tally(user: dict[str, Any], sign: int) -> None:
    if "cell" in user:
        users[user["cell"]] += sign
        converted[user["cell"]] += sign * any(0 <= ts - user["ts"] <= WINDOW_MS for ts in user["conversions"])


def join(event: dict[str, Any], state: State) -> None:
    progress["began"] = progress["began"] or time.perf_counter()
    old = state.get("user") or {"conversions": []}
    if event["type"] == "conversion":
        new = (
            old
            if event["ts"] in old["conversions"]
            else old | {"conversions": [*old["conversions"], event["ts"]]}
        )
    elif event["ts"] < old.get("ts", float("inf")):
        new = old | {"ts": event["ts"], "cell": f"{event['experiment']} {event['arm']} {event['segment']}"}
    else:
        new = old
    if new is not old:
        tally(old, -1)
        tally(new, 1)
        state.set("user", new)
    progress["seen"] += 1
    if progress["seen"] == int(records):
        progress["ended"] = time.perf_counter()
        app.stop()


with tempfile.TemporaryDirectory() as directory:
    app = Application(
        brokers,
        consumer_group=f"quixstreams-{time.time_ns()}",
        auto_offset_reset="earliest",
        state_dir=directory,
        loglevel="ERROR",
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
    )
    app.dataframe(app.topic(exposures)).concat(app.dataframe(app.topic(conversions))).update(
        join, stateful=True
    )
    app.run()
print(json.dumps({"seconds": progress["ended"] - progress["began"], "users": users, "converted": converted}))
