"""A window that opens later, as for retention on the seventh day."""

import json

from tests.planner.builders import experiment
from trackstop.files.analysis import analyze
from trackstop.model.report import Conversions
from trackstop.model.units import DAY, HOUR, MINUTE

START = 20_000 * DAY
RETENTION = experiment(metric={"name": "open", "opens": "6d", "window": "7d"})


def report_on(tmp_path, days_by_user, *, as_of):
    """Users come a minute apart, in turns, and open the app after so many days."""
    lines = []
    for number, days in enumerate(days_by_user):
        user, ts = f"u{number}", START + number * MINUTE
        arm = RETENTION.arms[number % 2]
        lines.append({"type": "exposure", "experiment": "x", "user": user, "arm": arm, "ts": ts})
        lines += [
            {"type": "conversion", "metric": "open", "user": user, "ts": ts + int(d * DAY)} for d in days
        ]
    (tmp_path / "log.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    return analyze(RETENTION, tmp_path / "log.jsonl", now=START + as_of).report


def test_both_ends_count_and_earlier_conversions_are_accounted_for(tmp_path):
    report = report_on(tmp_path, [[0, 5.99], [6], [-1, 7.01], [7]], as_of=8 * DAY)
    assert [arm.mean for arm in report.arms.values()] == [0, 1]
    assert report.conversions == Conversions(counted=2, before_exposure=1, before_window=2, after_window=1)


def test_a_user_matures_at_the_end_of_the_window(tmp_path):
    assert report_on(tmp_path, [[6]], as_of=6 * DAY + HOUR).mature_users == 0
    assert report_on(tmp_path, [[6]], as_of=7 * DAY + HOUR).mature_users == 1


def test_nothing_is_warned_of_before_the_window_opens(tmp_path):
    """Only the control's users come back early, and then not even they."""
    for days in ([[0.01, 0.2], []] * 1_000, [[]] * 2_000):
        report = report_on(tmp_path, days, as_of=3 * DAY)
        assert {warning.kind for warning in report.warnings} == set()
