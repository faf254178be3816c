"""The plots of docs/paper.md."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from benchmarks.reproduction import jobs, published
from benchmarks.reproduction.measures import Results, error_rates, runs_of


def draw(results: Results, folder: Path) -> None:
    for name, plot in (("stopping", _stopping), ("calibration", _calibration), ("booking", _booking)):
        figure = Figure(figsize=(7, 3.8), layout="constrained")
        axes = figure.subplots()
        plot(axes, results)
        axes.legend(frameon=False, fontsize="small")
        axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(folder / f"paper-{name}.png", dpi=110, metadata={"Software": None})


def _stopping(axes: Axes, results: Results) -> None:
    users = [runs_of(results["figure rounds", rule]).users for rule in jobs.COMPARED]
    axes.boxplot(
        users, tick_labels=jobs.COMPARED, medianprops={"color": "black"}, flierprops={"markersize": 3}
    )
    places = np.arange(1, len(users) + 1)
    times = np.array([jobs.characteristic_time(jobs.FIGURE_2, rule) for rule in jobs.COMPARED])
    bounds = [jobs.practical_bound(time) for time in times]
    kl = (1 - 2 * jobs.DELTA) * math.log((1 - jobs.DELTA) / jobs.DELTA)
    axes.plot(places, [part.mean() for part in users], "D", color="C1", markersize=5, label="mean")
    axes.hlines(bounds, places - 0.4, places + 0.4, "C0", "dashed", label="practical bound")
    axes.hlines(kl * times, places - 0.4, places + 0.4, "C2", "dotted", label="lower bound")
    axes.set(ylabel="users until a decision", ylim=(0, None))
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))


def _calibration(axes: Axes, results: Results) -> None:
    risks = np.array(jobs.RISKS)
    axes.plot(risks, risks, "--", color="grey", label="error rate equal to δ̂")
    for kind in ("stylised", "proven"):
        rates, errors = error_rates(results["calibration", kind])
        if (seen := rates > 0).any():  # A logarithmic axis has no place for 0.
            axes.errorbar(risks[seen], rates[seen], errors[seen], marker="o", capsize=2, label=kind)
    axes.set(
        xscale="log", yscale="log", ylim=(5e-5, 1), xlabel="δ̂ reached", ylabel="share of runs wrong there"
    )


def _booking(axes: Axes, results: Results) -> None:
    grid = np.linspace(0, 40e6, 161)
    for rule in jobs.RULES:
        # A run that has ended keeps its last δ̂.
        risks = [np.interp(grid, *np.array(outcome.trace).T) for outcome in results["booking", rule]]
        axes.plot(grid, np.median(risks, axis=0), label=rule)
    axes.axhline(jobs.DELTA, color="grey", linestyle="--")
    axes.axvline(published.BOOKING_USERS, color="grey", linestyle=":", label="end of the paper's data")
    axes.set(xlabel="users", ylabel="median δ̂", yscale="log")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
