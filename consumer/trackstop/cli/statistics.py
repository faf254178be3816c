"""The `plan` and `simulate` commands."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from trackstop.cli.options import AsJson
from trackstop_allocator.errors import InvalidInputError

commands = typer.Typer()

Spec = Annotated[Path, typer.Argument(metavar="SPEC", help="The experiment file.")]
Means = Annotated[
    Path,
    typer.Argument(
        metavar="MEANS", help='JSON: {"means": [[...]]}, a row for each arm, a column for each segment.'
    ),
]

_MAX_RUNS = 1_000_000
_MAX_USERS = 10**15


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
    as_json: AsJson = False,
) -> None:
    """Forecast the users and days until a decision, in each mode."""
    if daily_users is not None and not 0.001 <= daily_users < math.inf:
        raise InvalidInputError(
            f"--daily-users must be a finite number of at least 0.001, not {daily_users:g}"
        )
    _use_one_blas_thread()
    from trackstop.config.experiment_file import load_experiment
    from trackstop.simulation.forecast import forecast
    from trackstop.simulation.means_file import load_traffic
    from trackstop.text import forecasts, terminal

    experiment = load_experiment(spec)
    result = forecast(experiment, load_traffic(means, experiment), daily_users=daily_users)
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
    _check_range("--runs", runs, 1, _MAX_RUNS)
    _check_range("--seed", seed, 0, 2**128)
    _check_range("--max-users", max_users, 1, _MAX_USERS)
    _check_range("--workers", workers, 1, 1024)
    _use_one_blas_thread()
    from trackstop.cli import plots
    from trackstop.config.experiment_file import load_experiment
    from trackstop.simulation import round_runner, runner
    from trackstop.simulation.digest import digest
    from trackstop.simulation.forecast import cautions
    from trackstop.simulation.means_file import load_traffic
    from trackstop.text import forecasts, terminal

    experiment = load_experiment(spec)
    traffic = load_traffic(means, experiment)
    if plot:
        plots.check_target(plot)
    default = (round_runner if round_by_round else runner).DEFAULT_MAX_USERS
    cap = min((limit for limit in (max_users, experiment.max_users) if limit), default=default)
    _check_range("max_users", cap, 1, _MAX_USERS)
    with _progress(runs) as advance:
        options: dict[str, Any] = {"runs": runs, "seed": seed, "workers": workers, "progress": advance}
        if round_by_round:
            summary = round_runner.simulate_rounds(
                experiment, traffic, sampler=sampler.value, cap=cap, **options
            )
        else:
            summary = runner.simulate(experiment, traffic, sampler=sampler.value, max_users=cap, **options)
    result = digest(summary, seed=seed, notes=tuple(cautions(experiment, traffic)))
    if as_json:
        terminal.print_json(result)
    else:
        terminal.show(forecasts.digest_view(experiment, result))
    if plot:
        plots.write_plot(plot, experiment, summary)


def _check_range(flag: str, value: int | None, low: int, high: int) -> None:
    if value is not None and not low <= value <= high:
        limit = f"at least {low:,}" if value < low else f"at most {high:,}"
        raise InvalidInputError(f"{flag} must be {limit}, not {value}")


def _use_one_blas_thread() -> None:
    """The matrices are small, and workers inherit this. It must come before NumPy is imported."""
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
