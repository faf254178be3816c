import re
from datetime import UTC, date, datetime

import pytest

from trackstop.config.experiment_schema import parse_experiment
from trackstop.model.experiment import Margin
from trackstop_allocator.errors import InvalidInputError

LEAST = {"name": "copy", "arms": ["control", "short"], "metric": {"name": "purchase"}}


def test_the_defaults_are_the_documented_ones():
    experiment = parse_experiment(LEAST)
    assert (experiment.mode, experiment.method, experiment.threshold) == ("proportional", "epoch", "stylised")
    assert (experiment.delta, experiment.margin.size, experiment.on_decision) == (0.05, 0, "hold")
    assert (experiment.lateness, experiment.metric.window) == (600_000_000, 3_600_000_000)
    assert (experiment.metric.family, experiment.metric.goal) == ("bernoulli", "increase")
    assert experiment.segment_names == ("all",)


@pytest.mark.parametrize(
    ("key", "written", "meant"),
    [
        ("margin", "2%", Margin(size=0.02, relative=True)),
        ("margin", 0.001, Margin(size=0.001)),
        ("margin", "0%", Margin()),
        ("lateness", "1h30m", 5_400_000_000),
        ("lateness", "1.5s", 1_500_000),
        ("lateness", "250ms", 250_000),
        ("lateness", 0, 0),
        ("cycle", "1w", 604_800_000_000),
        ("deadline", datetime(2027, 3, 1, tzinfo=UTC), 1_803_859_200_000_000),
        ("deadline", date(2027, 3, 1), 1_803_859_200_000_000),
        ("deadline", "2027-03-01T01:00:00+01:00", 1_803_859_200_000_000),
        ("max_users", 5e6, 5_000_000),
        ("split", [3, 1], (0.75, 0.25)),
        ("arms", [0, "No E-Mail"], ("0", "No E-Mail")),
        ("mode", " Agnostic", "agnostic"),
    ],
)
def test_a_value_is_read_as_it_is_meant(key, written, meant):
    assert getattr(parse_experiment(LEAST | {key: written}), key) == meant


def test_shares_that_nearly_sum_to_one_are_scaled_and_importances_are_not():
    segments = {name: {"share": 0.33, "importance": -2} for name in "abc"}
    experiment = parse_experiment(LEAST | {"segments": segments})
    assert [(each.share, each.importance) for each in experiment.segments] == [(pytest.approx(1 / 3), -2)] * 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"detla": 0.1}, "detla: unknown key; did you mean delta?"),
        ({"metric": {"name": "m", "windw": "1h"}}, "metric.windw: unknown key"),
        ({"segments": {"a": {"weight": 1}}}, "segments.a.weight: unknown key"),
        ({"name": None}, "name: is missing"),
        ({"name": "x" * 201}, "name: a name may have at most 200"),
        ({"name": "\ud800"}, "not valid Unicode"),
        ({"arms": ["only"]}, "arms: must list 2 to 100"),
        ({"arms": list(map(str, range(101)))}, "arms: must list 2 to 100"),
        ({"arms": ["a", "a"]}, "arms: 'a' appears twice"),
        ({"arms": ["a", False]}, "arms: a name must be text"),
        ({"delta": 1}, "delta: must lie between 0 and 1"),
        ({"delta": float("nan")}, "delta: must be a finite number"),
        ({"margin": "-1%"}, "margin: cannot be negative"),
        ({"margin": "nan%"}, "margin: must be a number or a percentage"),
        ({"margin": 0.1, "method": "glr"}, "margin: needs method"),
        ({"lateness": 600}, "lateness: '600' is not a duration"),
        ({"lateness": "-5m"}, "lateness: '-5m' is not a duration"),
        ({"cycle": "0s"}, "cycle: must be at least one second"),
        ({"deadline": "soon"}, "deadline: must be a time"),
        ({"max_users": 1.5}, "max_users: must be a whole number"),
        ({"split": [1]}, "split: must list 2 numbers"),
        ({"split": [0, 1]}, "split: needs"),
        ({"external": "yes"}, "external: must be true or false"),
        ({"mode": "passive"}, "mode: must be one of active, proportional"),
        ({"default_segment": "tv"}, "default_segment: 'tv' is not one of the segments"),
        ({"segments": {"a": {"share": 0.6}, "b": {"share": 0.6}}}, "share must sum to 1, not 1.2"),
        ({"segments": {"a": {"share": 1}, "b": {}}}, "segments.b.share: is missing"),
        ({"segments": {"a": {"share": -1}, "b": {"share": 2}}}, "segments.a.share: must be"),
        ({"segments": {"a": {"importance": 0}}}, "at least one importance"),
        ({"segments": {"a": {}, "b": {}}, "mode": "active"}, "each needs an importance or a share"),
        ({"segments": {str(n): {} for n in range(501)}}, "segments: must be a table of at most 500"),
        ({"metric": {"name": "m", "variances": 1}}, 'metric.variances: is only for family = "gaussian"'),
        (
            {"metric": {"name": "m", "family": "gaussian", "variances": [[1]]}},
            "metric.variances: must be one",
        ),
    ],
)
def test_an_impossible_value_is_refused_by_its_key(change, message):
    with pytest.raises(InvalidInputError, match=re.escape(message)):
        parse_experiment(LEAST | change)
