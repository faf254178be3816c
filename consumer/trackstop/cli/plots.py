"""A picture of a simulation. It needs matplotlib, from the extra `plot`."""

import importlib.util
import warnings
from pathlib import Path

from trackstop.model.experiment import Experiment
from trackstop.simulation.trials.runner import Summary
from trackstop.text.figures import printable
from trackstop_allocator.errors import InvalidInputError

_SUFFIXES = (".png", ".svg", ".pdf")
_MOST_TRACES = 40


def check_target(path: Path) -> None:
    """Before the runs, so that none is spent on a picture that cannot be made."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InvalidInputError('--plot needs matplotlib: pip install "trackstop[plot]"')
    if path.suffix.lower() not in _SUFFIXES:
        raise InvalidInputError(f"--plot: the name must end in {', '.join(_SUFFIXES)}, unlike {str(path)!r}")
    if not path.parent.is_dir():
        raise InvalidInputError(f"--plot: there is no folder {str(path.parent)!r}")


def write_plot(path: Path, experiment: Experiment, summary: Summary) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, PercentFormatter

    runs = summary.runs
    figure = Figure(figsize=(13, max(4, 0.2 * len(experiment.arms))), layout="constrained")
    figure.suptitle(f"{printable(experiment.name)}: {len(runs):,} runs", parse_math=False)
    decided, risk, arms = figure.subplots(1, 3)

    ends = sorted(run.users for run in runs if run.decided)
    last = max(run.users for run in runs)
    shares = [count / len(runs) for count in (*range(len(ends) + 1), len(ends))]
    decided.step([0, *ends, last], shares, where="post")
    decided.set(xlabel="users", ylabel="runs decided", ylim=(0, 1.02))
    decided.yaxis.set_major_formatter(PercentFormatter(1))

    for run in runs[:_MOST_TRACES]:
        users, risks = zip(*run.trace, strict=True)
        risk.plot(users, risks, color="C3" if run.wrong else "C0", alpha=0.4, linewidth=1)
    risk.axhline(experiment.delta, color="black", linestyle="--", linewidth=1)
    risk.set(xlabel="users", ylabel="δ̂ of the first runs (red: a wrong verdict)", yscale="log")
    risk.set_ylim(max(experiment.delta / 2, 1e-308), 1.2)

    places = range(len(experiment.arms))
    arms.barh(places, [sum(run.arm_users[arm] for run in runs) / len(runs) for arm in places])
    arms.set_yticks(places, [printable(arm)[:30] for arm in experiment.arms], parse_math=False)
    arms.invert_yaxis()
    arms.set(xlabel="mean users")

    for axes in (decided, risk, arms):
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # Names may be in any script.
            figure.savefig(path, dpi=120)
    except OSError as error:
        raise InvalidInputError(f"cannot write {path}: {error.strerror}") from None
