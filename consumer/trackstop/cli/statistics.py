"""The `plan` and `simulate` commands."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from trackstop.cli.options import AsJson

commands = typer.Typer()

Spec = Annotated[Path, typer.Argument(metavar="SPEC", help="The experiment file.")]
Means = Annotated[
    Path,
    typer.Argument(
        metavar="MEANS", help='JSON: {"means": [[...]]}, a row for each arm, a column for each segment.'
    ),
]


class SamplerName(StrEnum):
    track_and_stop = "track_and_stop"
    best_challenger = "best_challenger"
    uniform = "uniform"


@commands.command()
def plan(
    spec: Spec,
    means: Means,
    daily_users: Annotated[
        float | None, typer.Option(metavar="N", help="New users a day, to forecast days as well.")
    ] = None,
    days: Annotated[
        float | None,
        typer.Option(metavar="N", help="With --daily-users: find the smallest margin that fits in N days."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Forecast the users and days until a decision, in each mode."""
    _use_one_blas_thread()
    from trackstop.config.experiment_file import load_experiment
    from trackstop.simulation import api
    from trackstop.text import forecasts, terminal

    experiment = load_experiment(spec)
    result = api.plan(experiment, means, daily_users=daily_users, days=days)
    if as_json:
        terminal.print_json(result)
    else:
        terminal.show(forecasts.forecast_view(experiment, result))


@commands.command()
def simulate(
    spec: Spec,
    means: Means,
    runs: Annotated[int, typer.Option(metavar="N", help="How many experiments to run.")] = 100,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same results.")] = 0,
    sampler: Annotated[SamplerName, typer.Option(help="Who gets which arm.")] = SamplerName.track_and_stop,
    max_users: Annotated[
        int | None,
        typer.Option(metavar="N", help="Give a run up here. By default a billion; 200,000 round by round."),
    ] = None,
    daily_users: Annotated[
        float | None, typer.Option(metavar="N", help="New users a day, so that windows and `cycle` count.")
    ] = None,
    round_by_round: Annotated[
        bool, typer.Option("--round-by-round", help="Run the paper's algorithms one user at a time.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Processes. By default, all cores.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a .png, .svg or .pdf.")] = None,
    as_json: AsJson = False,
) -> None:
    """Run the experiment many times on simulated users."""
    _use_one_blas_thread()
    from trackstop.cli import plots
    from trackstop.config.experiment_file import load_experiment
    from trackstop.simulation import api
    from trackstop.text import forecasts, terminal

    experiment = load_experiment(spec)
    if plot:
        plots.check_target(plot)
    with _progress(runs) as advance:
        summary, result = api.simulate_runs(
            experiment,
            means,
            runs=runs,
            seed=seed,
            sampler=sampler.value,
            max_users=max_users,
            daily_users=daily_users,
            round_by_round=round_by_round,
            workers=workers,
            progress=advance,
        )
    if as_json:
        terminal.print_json(result)
    else:
        terminal.show(forecasts.digest_view(experiment, result))
    if plot:
        plots.write_plot(plot, experiment, summary)


def _use_one_blas_thread() -> None:
    """The matrices are small. This must come before NumPy is imported."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")


@contextmanager
def _progress(runs: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal. Elsewhere, a line for each tenth of the runs."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    if sys.stderr.isatty():
        columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Simulating", total=runs)
            yield lambda finished: bar.advance(task, finished)
        return
    done = 0

    def tell(finished: int) -> None:
        nonlocal done
        before, done = done, done + finished
        if 10 * done // runs > 10 * before // runs:
            print(f"simulated {done:,} of {runs:,} runs", file=sys.stderr, flush=True)

    yield tell
