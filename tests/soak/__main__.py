"""Runs the soak once for each seed, and exits 1 if a check fails. The logs go to .cache/soak/."""

import argparse
import sys
import time
from collections import Counter
from datetime import UTC, datetime

import pytest

pytest.register_assert_rewrite("tests.support")

from tests.soak.faults import KINDS  # noqa: E402
from tests.soak.installation import Installation  # noqa: E402
from tests.soak.soak import Soak  # noqa: E402
from tests.support.tools import REPOSITORY  # noqa: E402

_MOST_SHOWN = 10


def say(text):
    print(f"{datetime.now(UTC):%T.%f}"[:-3], text, flush=True)


def run_seed(seed, kinds, faults):
    """Its figures, and the faults by kind."""
    with Installation() as installation:
        soak = Soak(installation, seed, say)
        try:
            began = time.monotonic()
            soak.run(kinds, faults)
            seconds = time.monotonic() - began
            overlaps = installation.network.overlapping_batches()
            problems = soak.problems()
        finally:
            folder = REPOSITORY / ".cache" / "soak" / f"seed-{seed}"
            folder.mkdir(parents=True, exist_ok=True)
            for node in installation.nodes:
                (folder / f"{node.name}.log").write_text(node.log)
    for check, sentences in problems.items():
        for sentence in sentences[:_MOST_SHOWN]:
            say(f"FAILED {check}: {sentence}")
    for name, share in soak.rebuilt.items():
        say(f"{name} lacked {share:.1%} of its conversions, and was rebuilt")
    figures = {
        "faults": soak.injector.injected.total(),
        "seconds": round(seconds),
        "Redis promotions": _logged(installation.redis_nodes, "Failover election won"),
        "repairs of experiments": _logged(installation.consumers, "Redis lost changes"),
        "experiments": len(soak.runs),
        "events": sum(len(run.events) for run in soak.runs),
        "times that a shard had two batches in flight": overlaps,
        "rebuilds": len(soak.rebuilt),
        "assignments": soak.visitors.answers.total(),
        "assignments without Redis": soak.visitors.answers["redis_unavailable"],
        "epochs": soak.plans.epochs,
        "verdicts": len(soak.verdicts.first_shown),
        "problems": sum(map(len, problems.values())),
    }
    say(f"seed {seed}: {_listed(figures)}")
    return figures, soak.injector.injected


def _logged(nodes, text):
    return sum(node.log.count(text) for node in nodes)


def _listed(figures):
    return ", ".join(f"{number:,} {name}" for name, number in figures.items())


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--faults", type=int, default=100, help="for each seed")
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="TEXT", help="the kinds whose names hold it"
    )
    options = parser.parse_args()
    if not (kinds := [kind for kind in KINDS if any(text in kind for text in options.only)]):
        parser.error(f"no kind of fault has {options.only!r} in its name: {'; '.join(KINDS)}")
    totals, injected = Counter(), Counter()
    for seed in options.seeds:
        try:
            figures, by_kind = run_seed(seed, kinds, options.faults)
        except pytest.skip.Exception as missing:
            parser.error(missing.msg)
        totals.update(figures)
        injected.update(by_kind)
    for kind in kinds:
        print(f"{injected[kind]:5}  {kind}")
    print(f"In all: {_listed(totals)}")
    return int(totals["problems"] > 0)


if __name__ == "__main__":
    sys.exit(main())
