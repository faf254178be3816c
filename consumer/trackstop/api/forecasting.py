"""`trackstop.plan` and `trackstop.simulate`, with their results."""

from typing import Any

from trackstop.api.results import as_preformatted, as_text, extended, json_form
from trackstop.config.experiment_file import Spec, load_experiment
from trackstop.model.experiment import Experiment
from trackstop.simulation import api
from trackstop.simulation.forecast import answer
from trackstop.simulation.means_file import Means
from trackstop.simulation.trials.engine import Sampler
from trackstop.text.forecasts import digest_view, forecast_view


class Forecast(answer.Forecast, frozen=True, kw_only=True, dict=True):
    """How long an experiment will take. Its attributes are the keys of `trackstop plan --json`."""

    def to_dict(self) -> dict[str, Any]:
        return json_form(self)

    def rows(self) -> list[dict[str, Any]]:
        """For a data frame: the users and days in each mode, and with an even split."""
        designs = [*self.modes.items(), ("even_split", self.even_split)]
        return [
            {"mode": name, "expected_users": one.expected_users, "days": one.days} for name, one in designs
        ]

    def __repr__(self) -> str:
        return as_text(forecast_view(_experiment(self), self))

    def _repr_html_(self) -> str:
        return as_preformatted(repr(self))


class Simulation(api.Digest, frozen=True, kw_only=True, dict=True):
    """Many simulated runs in a few figures. Its attributes are the keys of `trackstop simulate --json`."""

    def to_dict(self) -> dict[str, Any]:
        return json_form(self)

    def rows(self) -> list[dict[str, Any]]:
        """For a data frame: each arm's mean users, and how often it won and shipped."""
        columns = zip(_experiment(self).arms, self.arm_users, self.win_rate, self.ship_rate, strict=True)
        return [dict(zip(("arm", "users", "win_rate", "ship_rate"), row, strict=True)) for row in columns]

    def __repr__(self) -> str:
        return as_text(digest_view(_experiment(self), self))

    def _repr_html_(self) -> str:
        return as_preformatted(repr(self))


def plan(
    spec: Spec, means: Means, *, daily_users: float | None = None, days: float | None = None
) -> Forecast:
    """Forecast the users and days until a decision.

    Args:
        spec: the experiment, as the path of its file or as a dict with the same keys.
        means: what the arms truly do, as the path of a means file or as a dict with the same keys.
        daily_users: new users a day, to forecast days as well.
        days: with `daily_users`, asks for the smallest margin that fits in that time.

    Raises InvalidInputError, which names the cause.
    """
    experiment = load_experiment(spec)
    result = api.plan(experiment, means, daily_users=daily_users, days=days)
    return extended(Forecast, result, _experiment=experiment)


def simulate(
    spec: Spec,
    means: Means,
    *,
    runs: int = 100,
    seed: int = 0,
    sampler: Sampler = "track_and_stop",
    max_users: int | None = None,
    daily_users: float | None = None,
    round_by_round: bool = False,
    workers: int | None = None,
) -> Simulation:
    """Run the experiment many times on simulated users, through the planner that decides live.

    `spec` and `means` are as for `plan`, and the keywords are the flags of `trackstop simulate`. Raises
    InvalidInputError, which names the cause.
    """
    experiment = load_experiment(spec)
    result = api.simulate(
        experiment,
        means,
        runs=runs,
        seed=seed,
        sampler=sampler,
        max_users=max_users,
        daily_users=daily_users,
        round_by_round=round_by_round,
        workers=workers,
    )
    return extended(Simulation, result, _experiment=experiment)


def _experiment(result: Forecast | Simulation) -> Experiment:
    experiment: Experiment = vars(result)["_experiment"]
    return experiment
