"""Sentences on what limits a forecast or a simulation."""

from collections.abc import Iterator

from trackstop.model.experiment import Experiment
from trackstop.simulation import durations
from trackstop.simulation.problem import as_counted, true_problem
from trackstop.simulation.traffic import Traffic


def on_means(experiment: Experiment, traffic: Traffic) -> Iterator[str]:
    """What to know about these means, for a forecast and a simulation alike."""
    if ties := tied_arms(experiment, traffic):
        remedy = 'Set one in the experiment file, such as margin = "2%"'
        if experiment.method == "glr":
            remedy += ', with method = "epoch"'
        elif experiment.margin.relative:
            remedy = "The control's mean is 0, so give it in the metric's units, not as a percentage"
        yield (
            f"{', '.join(map(repr, ties))} {'ties' if len(ties) == 1 else 'tie'} with the control, and no "
            f"number of users settles a tie: it needs a margin. {remedy}."
        )
    yield from _on_metrics(experiment, traffic)
    if len(experiment.segments) > 1 and experiment.segments[0].share is None and traffic.shares is None:
        yield 'The segments have no shares, so they are taken as equal. Give "shares" beside the means.'
    if experiment.method == "glr" and experiment.metric.reducer.is_count:
        counted = as_counted(experiment, true_problem(experiment, traffic), experiment.mode)
        if (counted.variances > 1.05 * counted.means).any():
            yield (
                "These counts vary more than Poisson counts do, so the glr method is wrong more often than "
                'delta. Use method = "epoch".'
            )


def on_forecast(experiment: Experiment, traffic: Traffic, expected_users: int | None) -> Iterator[str]:
    if expected_users is None and not tied_arms(experiment, traffic):
        if experiment.split and not all(experiment.split):
            yield "The split gives an arm no users, so that arm never gets a verdict."
        else:
            yield "An arm and the control differ too little, or never vary, so no verdict is in sight."
    if experiment.power is None and experiment.max_users and (expected_users or 0) > experiment.max_users:
        yield f"The experiment would stop at max_users = {experiment.max_users:,}, before its decision."
    if experiment.external and not experiment.split:
        yield "Another system assigns the arms, and is taken to split them evenly."
    if traffic.drift:
        yield "This forecast leaves out the drift. `trackstop simulate` includes it."


def _on_metrics(experiment: Experiment, traffic: Traffic) -> Iterator[str]:
    for metric in (experiment.metric, *experiment.guardrails):
        truth = traffic.of(metric)
        if truth is None:
            yield (
                f"The guardrail {metric.label!r} is left out, and may need far more users than the "
                'goal. Give its means under "metrics" in the means file.'
            )
        elif metric.tolerance and metric.tolerance.relative and not truth.means[0].any():
            yield (
                f"The control's mean of {metric.label!r} is 0, so a tolerance in percent is never "
                "met. Give it in the metric's units."
            )
        elif metric.covariate and not truth.correlation:
            yield (
                f"The covariate of {metric.title!r} is taken to save nothing. Give its "
                '"correlation" with the outcome beside the means.'
            )


def tied_arms(experiment: Experiment, traffic: Traffic) -> tuple[str, ...]:
    """The arms that tie with the control and that no margin settles."""
    gaps = durations.distances(experiment, true_problem(experiment, traffic))
    return tuple(arm for arm, gap in zip(experiment.arms[1:], gaps, strict=True) if not gap)
