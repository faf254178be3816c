"""Reproduces the paper's results into docs/paper.md and its plots: python -m benchmarks.paper"""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.reproduction import jobs, page, plots
from benchmarks.reproduction.measures import Results


def compute(sizes: jobs.Sizes, workers: int | None) -> tuple[Results, float]:
    """Every job's result, and the CPU seconds of them all."""
    results, seconds = {}, 0.0
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        futures = {key: pool.submit(jobs.run, key, job) for key, job in jobs.jobs(sizes).items()}
        for key, future in futures.items():
            results[key], spent = future.result()
            seconds += spent
            print(f"{len(results)} of {len(futures)}: {', '.join(key)} in {spent:.0f} s", file=sys.stderr)
    return results, seconds


def publish(results: Results, sizes: jobs.Sizes, seconds: float, folder: Path) -> None:
    (folder / "images").mkdir(parents=True, exist_ok=True)
    plots.draw(results, folder / "images")
    (folder / "paper.md").write_text(page.render(results, sizes, seconds), encoding="utf-8")
    print(page.targets(results))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="the folder to write to; default: docs")
    parser.add_argument("--workers", type=int, help="default: every core")
    parser.add_argument(
        "--quick", action="store_true", help="a few short runs, to try the script; needs --out"
    )
    given = parser.parse_args()
    if given.quick and not given.out:
        parser.error("--quick needs --out, so that its figures do not replace those in docs")
    sizes = jobs.QUICK if given.quick else jobs.Sizes()
    results, seconds = compute(sizes, given.workers)
    publish(results, sizes, seconds, given.out or Path(__file__).resolve().parents[1] / "docs")


if __name__ == "__main__":
    main()
