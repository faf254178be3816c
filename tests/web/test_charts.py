import pytest
from msgspec.structs import replace

from tests.web import shop
from tests.web.examples import DECISIVE, EARLY, experiment, planned
from trackstop.model.experiment import Margin, Metric
from trackstop.model.report import ArmReport, Lines, PathPoint
from trackstop.planner.history import Epoch
from trackstop.text import comparisons
from trackstop.web import charts
from trackstop.web.charts import path_plot, scale_of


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
    assert control.outline[:4] == [(0, 50), (50, 50), (50, 75), (100, 75)]
    assert added.outline == [(0, 0), (50, 0), (50, 0), (100, 0), (100, 50), (50, 50), (50, 0), (0, 0)]


def test_an_external_experiment_has_no_split():
    assert charts.split_chart(*with_epochs(None), 100) is None


def test_a_long_history_is_thinned():
    history, report = with_epochs(*[(0.5, 0.25, 0.25)] * 5_000)
    assert len(charts.risk_chart(history, report, 100).line) < 500


def test_a_band_is_labelled_where_it_has_room():
    control, thin, late = charts.split_chart(*with_epochs((0.98, 0.02), (0.48, 0.02, 0.5)), 100).bands
    assert (control.label_at[1], thin.label_at) == (51, None)
    assert (late.label_at[0] > 50, late.label_at[1]) == (True, 25)


def test_lifts_share_one_scale_around_zero():
    goal = comparisons.goal(planned(DECISIVE)[1])
    at, (short, long) = scale_of([goal]).at, goal.rows
    assert (at(short.lift) - at(0)) / (at(0) - at(long.lift)) == pytest.approx(0.1 / 0.06)
    places = [0, *map(at, long.interval), at(0), *map(at, short.interval), 100]
    assert places == sorted(set(places))


def test_the_margin_lies_on_the_side_of_the_goal_and_a_limit_on_the_side_of_harm():
    subject = experiment(margin=Margin(size=0.6, relative=True))
    _, report = planned(DECISIVE, replace(subject, metric=Metric(name="x", goal="decrease")))
    assert comparisons.goal(report).margin == pytest.approx(-0.06)
    (errors,) = comparisons.guardrails(shop.decided().report)
    assert errors.rows[0].limit == pytest.approx(0.2 * 0.02, rel=0.15)


def arm_at(information, score):
    """Between the lines 4 + I/4 and -2 + 3I/4, which meet at I = 12."""
    lines = Lines(upper_start=4, upper_slope=0.25, lower_start=-2, lower_slope=0.75, most_information=12)
    path = (PathPoint(users=9, information=information, score=score),)
    return ArmReport(users=1, mean=0, lines=lines, path=path)


@pytest.mark.parametrize(("score", "line"), [(5.5, "upper_start"), (2.5, "lower_start")])
def test_a_point_on_a_line_is_drawn_on_it(score, line):
    plot = path_plot(arm_at(6, score))
    halfway = [(start + end) / 2 for start, end in zip(getattr(plot, line), plot.meeting, strict=True)]
    assert list(plot.path[-1]) == pytest.approx(halfway)
    assert plot.past_a_line
    assert not path_plot(arm_at(6, 4)).past_a_line


@pytest.mark.parametrize(("score", "above"), [(254.5, True), (253.5, False), (1e9, True), (-1e9, False)])
def test_a_look_long_after_the_lines_met_stays_in_the_plot_on_its_own_side(score, above):
    plot = path_plot(arm_at(1_000, score))
    x, y = plot.path[-1]
    assert (y < plot.meeting[1], max(x, y) < 100, y > 0, plot.past_a_line) == (above, True, True, True)
