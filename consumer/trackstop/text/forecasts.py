"""Forecasts and simulations for a terminal."""

from collections.abc import Sequence

from rich.console import Group, RenderableType

from trackstop.model.experiment import Experiment
from trackstop.simulation.digest import Digest
from trackstop.simulation.forecast import Duration, Forecast
from trackstop.text import figures
from trackstop.text.terminal import plain, table


def forecast_view(experiment: Experiment, forecast: Forecast) -> RenderableType:
    fixed = bool(experiment.split or experiment.external)
    options: list[tuple[str, Duration]] = [("fixed split (this file)", forecast)] if fixed else []
    if len(experiment.segments) > 1:
        for mode, option in forecast.modes.items():
            options.append((f"{mode} (this file)" if mode == experiment.mode and not fixed else mode, option))
    else:  # With one segment the modes are one and the same.
        options.append(("adaptive" if fixed else "adaptive (this file)", forecast.modes[experiment.mode]))
    options.append(("even split", forecast.even_split))

    dated, even = any(option.days is not None for _, option in options), forecast.even_split.expected_users
    rows = [
        (
            name,
            "never" if option.expected_users is None else figures.count(option.expected_users),
            *([figures.MISSING if option.days is None else f"{option.days:,.1f}"] if dated else []),
            f"{option.expected_users / even:.2f}" if even and option.expected_users else figures.MISSING,
        )
        for name, option in options
    ]
    parts: list[RenderableType] = [_heading(experiment, _answer(forecast)), ""]
    parts.append(table(("allocation", ">users", *([">days"] if dated else []), ">against even"), rows))
    if forecast.arm_users:
        parts += ["", _arms(experiment, forecast.arm_users), ""]
        parts.append(plain("Runs vary widely about these figures: `trackstop simulate` shows by how much."))
        if not dated:
            parts.append(plain("Add --daily-users N for days."))
    return Group(*parts, *_notes(forecast.notes))


def digest_view(experiment: Experiment, digest: Digest) -> RenderableType:
    def runs_with(rate: float) -> str:
        return f"{figures.percent(rate)} ({round(rate * digest.runs):,} of {digest.runs:,})"

    rows = (
        ("mean users", f"{figures.count(digest.mean_users)} ± {figures.count(digest.users_standard_error)}"),
        ("half end within", figures.count(digest.median_users)),
        ("nine in ten within", figures.count(digest.users_90th_percentile)),
        ("decided", runs_with(digest.decided_rate)),
        ("any wrong verdict", runs_with(digest.error_rate)),
    )
    return Group(
        _heading(experiment, f"seed {digest.seed}"),
        "",
        table(("measure", ">result"), rows),
        "",
        _arms(experiment, digest.arm_users),
        *_notes(digest.notes),
    )


def _answer(forecast: Forecast) -> str:
    if forecast.expected_users is None:
        return "no decision"
    time = "" if forecast.days is None else f", or {figures.duration(forecast.days * 86_400)}"
    return f"a decision after about {figures.count(float(f'{forecast.expected_users:.3g}'))} users{time}"


def _heading(experiment: Experiment, words: str) -> RenderableType:
    return plain(f"{experiment.name} ({experiment.method}, δ = {experiment.delta:g}): {words}", "bold")


def _arms(experiment: Experiment, users: Sequence[float]) -> RenderableType:
    rows = (
        (arm, figures.count(part), figures.percent(part / (sum(users) or 1)))
        for arm, part in zip(experiment.arms, users, strict=True)
    )
    return table(("arm", ">users", ">share"), rows)


def _notes(notes: Sequence[str]) -> list[RenderableType]:
    return ["", *(plain(note, "yellow") for note in notes)] if notes else []
