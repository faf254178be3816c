"""The keys of the experiment file on decisions, further metrics and routing."""

import re

import pytest

from trackstop.config.experiment_file import experiment_of, load_experiment
from trackstop.model.experiment import Layer, Margin
from trackstop.model.units import DAY, HOUR, MINUTE
from trackstop_allocator.errors import InvalidInputError

BASE = {"name": "x", "arms": ["a", "b"], "metric": {"name": "purchase", "window": "1d"}}


def read(**keys):
    return experiment_of(BASE | keys)


def test_further_metrics_take_their_defaults_from_the_label_and_the_goal():
    experiment = read(
        metrics={
            "orders": {"name": "purchase", "window": "7d"},
            "order_value": {"name": "purchase", "per": "orders"},
        },
        guardrails={"errors": {"tolerance": "10%", "window": "1h"}},
    )
    goal, errors, orders, order_value = experiment.all_metrics
    assert (errors.name, errors.window, errors.tolerance) == ("errors", HOUR, Margin(size=0.1, relative=True))
    assert (order_value.window, experiment.wait_for(order_value)) == (DAY, 7 * DAY + 10 * MINUTE)
    assert (experiment.wait, experiment.longest_wait) == (DAY + 10 * MINUTE, 7 * DAY + 10 * MINUTE)
    assert experiment.metrics_of(None) == experiment.metrics_of("purchase") == (goal, orders, order_value)


def test_a_ratio_can_be_per_the_goal():
    experiment = read(metrics={"revenue": {"per": "purchase"}})
    assert experiment.labelled(experiment.metrics[0].per) == experiment.metric


@pytest.mark.parametrize(
    ("metric", "keys", "least"),
    [
        ({"family": "gaussian"}, {"power": 0.8}, 1_000),
        ({"family": "gaussian"}, {"power": 0.8, "min_users": 0}, 0),
        ({"family": "gaussian", "cap": 9}, {"power": 0.8}, 0),
        ({"family": "gaussian"}, {}, 0),
    ],
)
def test_only_an_uncapped_sum_under_power_waits_for_users_by_default(metric, keys, least):
    assert read(metric={"name": "m", **metric}, margin=1, **keys).least_users == least


def test_yaml_gives_typed_values_and_keeps_names_as_text(tmp_path):
    (tmp_path / "x.yaml").write_text(
        "name: x\narms: [no, 010]\nmetric: {name: m}\nmargin: 2%\npower: 0.8\ntraffic: 0,5\n"
        "layer: {Name: on, range: [0, 50%]}\noverrides: {007: 010}\nguardrails: {e: {Tolerance: 0.01}}\n"
        "values:\n  no: {on: True, size: 1.5, text: 'true', tags: [1, no, null]}\n  010: {}\n"
    )
    experiment = load_experiment(tmp_path / "x.yaml")
    assert experiment.values == ('{"on":true,"size":1.5,"text":"true","tags":[1,"no",null]}', "{}")
    assert (experiment.layer, experiment.overrides) == (Layer(name="on", start=0, end=0.5), (("007", "010"),))
    assert (experiment.traffic, experiment.guardrails[0].tolerance.size) == (0.5, 0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"power": 0.8}, "power: needs a margin"),
        ({"power": 0.5, "margin": 1}, "power: must be from 0.6 to 0.99"),
        ({"find": "best"}, 'find: "best" needs a margin'),
        ({"find": "any", "method": "glr"}, 'find: needs method = "epoch"'),
        ({"min_users": -1}, "min_users: cannot be negative"),
        ({"guardrails": {"e": {}}}, "guardrails.e.tolerance: is missing"),
        ({"guardrails": {"e": {"tolerance": 0}}}, "guardrails.e.tolerance: must be above 0"),
        ({"guardrails": ["e"]}, "guardrails: must be a table"),
        ({"metrics": {"e": {"tolerance": 1}}}, "metrics.e.tolerance: unknown key"),
        ({"metrics": {"e": {}}, "guardrails": {"e": {"tolerance": 1}}}, "metrics.e: another metric"),
        ({"metrics": {"e": {"per": "f"}}}, "metrics.e.per: 'f' is not the label of a metric"),
        ({"metrics": {"e": {"per": "e"}}}, "metrics.e.per: a metric cannot be divided by itself"),
        ({"metrics": {"e": {"per": "f"}, "f": {"per": "e"}}}, "metrics.e.per: 'f' is a ratio itself"),
        ({"metrics": {"e": {"per": "purchase", "covariate": "c"}}}, "metrics.e.covariate: a ratio takes no"),
        (
            {"metrics": {f"m{number}": {} for number in range(32)}},
            "metrics: an experiment may have at most 32",
        ),
        ({"traffic": 10}, 'traffic: must be at most "100%"'),
        ({"traffic": 0.5, "external": True}, "traffic: cannot apply"),
        ({"layer": {"name": "l", "range": [0.5, 0.5]}}, "layer.range: must start below its end"),
        ({"overrides": {"u": "c"}}, "overrides: 'u' is given 'c', which is not one of the arms"),
        ({"overrides": {"qa@example": {"com": "a"}}}, "overrides: the id that starts with"),
        ({"values": {"a": 1}}, "values.b: is missing"),
        ({"values": {"a": 1, "b": True}}, "values.b: is a boolean, but the control's is a number"),
        ({"values": {"a": 1, "b": float("nan")}}, "values.b: must be a boolean, a finite number"),
        ({"description": 5}, "description: must be text"),
    ],
)
def test_a_mistake_is_refused_by_its_key(keys, message):
    with pytest.raises(InvalidInputError, match=f"^{re.escape(message)}"):
        read(**keys)
