import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planner import builders
from trackstop.config.experiment_schema import parse_experiment
from trackstop.simulation.means_file import load_traffic, parse_traffic
from trackstop.simulation.traffic import Drift
from trackstop_allocator.errors import InvalidInputError

MEANS = [[0.1, 0.2], [0.3, 0.4]]


def experiment(segments=("x", "y"), **metric):
    tables = {name: {} for name in segments}
    return parse_experiment(
        {"name": "e", "arms": ["a", "b"], "metric": {"name": "m", **metric}, "segments": tables}
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_key_is_read_however_the_file_was_saved(tmp_path, encoding):
    document = {
        "means": MEANS,
        "variances": 2,
        "shares": [0.25, 0.75],
        "drift": {"period_users": 1e3, "factors": [1, 1.3]},
    }
    (tmp_path / "means.json").write_text(json.dumps(document), encoding)
    traffic = load_traffic(tmp_path / "means.json", experiment(family="gaussian"))
    assert traffic.means.tolist() == MEANS
    assert traffic.variances.tolist() == [[2, 2], [2, 2]]
    assert traffic.shares.tolist() == [0.25, 0.75]
    assert traffic.drift == Drift(period_users=1000, factors=(1, 1.3))


def test_with_one_segment_a_row_may_be_a_number_also_in_yaml(tmp_path):
    (tmp_path / "means.yaml").write_text("means: [0.1, 2e-1]")
    assert load_traffic(tmp_path / "means.yaml", experiment(())).means.tolist() == [[0.1], [0.2]]


def test_known_variances_need_not_be_repeated():
    traffic = parse_traffic({"means": MEANS}, experiment(family="gaussian", variances=3))
    assert traffic.variances.tolist() == [[3, 3], [3, 3]]


@pytest.mark.parametrize(
    ("document", "metric", "message"),
    [
        ([], {}, "must be a table with means"),
        ({}, {}, "means: is missing"),
        ({"means": MEANS, "drfit": {}}, {}, "did you mean drift"),
        ({"means": MEANS[:1]}, {}, "must list 2 rows.*not 1"),
        ({"means": [[0.1, 0.2], [0.3]]}, {}, "the row of 'b' must have 2 numbers"),
        ({"means": [[0.1, 0.2], [5, 0.4]]}, {}, "'b' has 5; write 5% as 0.05"),
        ({"means": [[0.1, math.nan], [0.3, 0.4]]}, {}, "means: must be a finite number"),
        ({"means": [[0.1, True], [0.3, 0.4]]}, {}, "means: must be a finite number"),
        ({"means": [[0.1, 10**400], [0.3, 0.4]]}, {}, "means: must be a finite number"),
        ({"means": [[-1, 0], [1, 1]]}, {"family": "poisson"}, "'a' has -1"),
        ({"means": [[1, 9], [1, 1]]}, {"family": "poisson", "cap": 5}, "between 0 and 5"),
        ({"means": MEANS, "variances": 0.2}, {"family": "poisson"}, "below its mean"),
        ({"means": MEANS}, {"family": "gaussian"}, "variances: is missing"),
        ({"means": MEANS, "variances": [[1, 0], [1, 1]]}, {"family": "gaussian"}, "must be above 0"),
        ({"means": MEANS, "shares": [0.5, 0.6]}, {}, "shares: .*sum to 1"),
        ({"means": MEANS, "drift": {"factors": [1]}}, {}, "drift.period_users: is missing"),
        ({"means": MEANS, "drift": {"period_users": 0, "factors": [1]}}, {}, "drift.period_users"),
        ({"means": MEANS, "drift": {"period_users": 5, "factors": []}}, {}, "drift.factors"),
        ({"means": MEANS, "drift": {"period_users": 5, "factors": [1, -1]}}, {}, "negative"),
        ({"means": MEANS, "drift": {"period_users": 5, "factors": [3]}}, {}, "drift.factors.*'b' has 1.2"),
    ],
)
def test_a_mistake_is_named(document, metric, message):
    with pytest.raises(InvalidInputError, match=message):
        parse_traffic(document, experiment(**metric))


KEYS = st.sampled_from(["means", "variances", "shares", "drift", "period_users", "factors", "\x1b"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=6,
)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.dictionaries(KEYS, VALUES, max_size=2), st.sampled_from(["bernoulli", "gaussian", "poisson"]))
def test_any_document_is_read_or_refused_in_printable_words(changes, family):
    try:
        traffic = parse_traffic({"means": MEANS, **changes}, experiment(family=family))
    except InvalidInputError as error:
        assert str(error).isprintable()
    else:
        assert traffic.means.shape == (2, 2)


SEVERAL = {
    "guardrails": {"errors": {"tolerance": "10%"}},
    "metrics": {"orders": {"family": "poisson"}, "value": {"family": "gaussian", "per": "orders"}},
}


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"metrics": {"error": {"means": [0, 0]}}}, "metrics.error: unknown key; did you mean errors"),
        ({"metrics": {"errors": {}}}, "metrics.errors.means: is missing"),
        ({"metrics": {"errors": {"means": [2, 2]}}}, "metrics.errors.means: must lie between 0 and 1"),
        ({"metrics": {"errors": [0.1, 0.1]}}, "metrics.errors: must be a table"),
        ({"metrics": {"value": {"means": [9, 9]}}}, "metrics.value.variances: is missing"),
        ({"metrics": {"value": {"means": [9, 9], "variances": 1}}}, "metrics.orders: is missing"),
        (
            {"metrics": {"value": {"means": [9, 9], "variances": 1}, "orders": {"means": [0, 1]}}},
            "metrics.orders.means: must be above 0",
        ),
        ({"correlation": 0.5}, "correlation: is only for a metric with a `covariate`"),
    ],
)
def test_a_further_metric_is_refused_by_its_own_key(more, message):
    with pytest.raises(InvalidInputError, match=message):
        parse_traffic({"means": [0.1, 0.1], **more}, builders.experiment(**SEVERAL))
