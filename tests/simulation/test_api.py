import json
import subprocess
import sys

import numpy as np
import pytest

from tests.planner.builders import experiment
from trackstop.simulation import api
from trackstop.simulation.workers import in_parallel
from trackstop_allocator.errors import InvalidInputError

MEANS = {"means": [0.3, 0.5]}
SCRIPT = """
from trackstop.config.experiment_schema import parse_experiment
from trackstop.simulation import api

print("started")
spec = parse_experiment({"name": "e", "arms": ["a", "b"], "metric": {"name": "m"}})
print(api.simulate(spec, {"means": [0.3, 0.5]}, runs=4, workers=2).mean_users)
"""


def test_a_script_with_no_main_guard_runs_once_and_gets_the_same_result(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=True
    )
    alone = api.simulate(experiment(), MEANS, runs=4, workers=1)
    assert (done.stdout.split(), done.stderr) == (["started", str(alone.mean_users)], "")


def test_an_error_in_a_worker_reaches_the_caller():
    with pytest.raises(TypeError, match="Generator"):
        in_parallel(abs, runs=2, seed=0, workers=2)


def test_the_means_may_be_a_path_or_hold_arrays_and_tuples(tmp_path):
    (tmp_path / "means.json").write_text(json.dumps(MEANS))
    forms = (tmp_path / "means.json", {"means": np.array([[0.3], [0.5]])}, {"means": (np.float64(0.3), 0.5)})
    assert [api.plan(experiment(), form) for form in forms] == [api.plan(experiment(), MEANS)] * 3


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (api.plan, {"days": 14}, "--days needs --daily-users"),
        (api.plan, {"daily_users": "many"}, "--daily-users must be a number"),
        (api.plan, {"daily_users": 1, "days": float("nan")}, "--days must be a finite number"),
        (api.simulate, {"runs": 2.5}, "--runs must be a whole number"),
        (api.simulate, {"seed": None}, "--seed must be a whole number"),
        (api.simulate, {"sampler": "best"}, "--sampler must be one of track_and_stop"),
    ],
)
def test_a_bad_option_is_refused_by_name(function, options, message):
    with pytest.raises(InvalidInputError, match=message):
        function(experiment(), MEANS, **options)
