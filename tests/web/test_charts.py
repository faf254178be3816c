import pytest
from msgspec.structs import replace

from tests.web.examples import DECISIVE, EARLY, experiment, planned
from trackstop.model.experiment import Margin, Metric
from trackstop.planner.history import Epoch
from trackstop.web import charts


def with_epochs(*splits, risks=None):
    """Epochs of equal length, 100 in all."""
    history, report = planned(EARLY, experiment(delta=0.01))
    epochs = tuple(
        Epoch(
            number=index,
            started_at=100 * index // len(splits),
            probabilities=split and tuple((share,) for share in split),
            delta_hat=risks[index] if risks else 1,
        )
        for index, split in enumerate(splits)
    )
    return replace(history, epochs=epochs), report


def test_each_tenfold_fall_of_the_risk_takes_the_same_height():
    history, report = with_epochs(None, None, risks=[1, 0.1])
    chart = charts.risk_chart(history, replace(report, delta_hat=1e-4), 100)
    assert chart.line == [(0, 0), (50, 25), (100, 100)]
    assert chart.target == 50
    assert [level.label for level in chart.levels] == ["1", "0.1", "0.01", "0.001", "1e-4"]


def test_a_risk_of_zero_leaves_the_target_in_view():
    history, report = with_epochs(None)
    chart = charts.risk_chart(history, replace(report, delta_hat=0.0), 0)
    assert (chart.line[-1][1], chart.target) == (100, pytest.approx(100 / 3))


def test_the_split_stacks_arms_and_makes_room_for_one_added_later():
    control, _, added = charts.split_chart(*with_epochs((0.5, 0.5), (0.25, 0.25, 0.5)), 100).bands
    assert control[:4] == [(0, 50), (50, 50), (50, 75), (100, 75)]
    assert added == [(0, 0), (50, 0), (50, 0), (100, 0), (100, 50), (50, 50), (50, 0), (0, 0)]


def test_an_external_experiment_has_no_split():
    assert charts.split_chart(*with_epochs(None), 100) is None


def test_a_long_history_is_thinned():
    history, report = with_epochs(*[(0.5, 0.25, 0.25)] * 5_000)
    assert len(charts.risk_chart(history, report, 100).line) < 500


def test_lifts_share_one_scale_around_zero():
    chart = charts.lift_chart(*planned(DECISIVE))
    short, long = chart.bars["short"], chart.bars["long"]
    assert (short.estimate - chart.zero) / (chart.zero - long.estimate) == pytest.approx(0.1 / 0.06)
    assert 0 < long.interval[0] < long.interval[1] < chart.zero < short.interval[0] < short.interval[1] < 100


def test_the_margin_lies_on_the_side_of_the_goal():
    subject = experiment(margin=Margin(size=0.6, relative=True))
    chart = charts.lift_chart(*planned(DECISIVE, replace(subject, metric=Metric(name="x", goal="decrease"))))
    assert chart.margin == pytest.approx(chart.bars["long"].estimate)
