"""A hold on missing events outlasts `max_users`, and its sentence names the way out."""

from msgspec.structs import replace

from tests.ingest.test_streams import analyzed, shop, visits, without_errors


def test_max_users_does_not_end_an_experiment_that_waits_for_events(tmp_path):
    events, limited = list(visits(3)), replace(shop(), max_users=1_800)
    report = analyzed(without_errors(events, 0, 9), tmp_path, limited)
    assert (report.state, report.decision.action) == ("running", "wait")
    assert "may_be_empty" in report.decision.reason
    assert analyzed(events, tmp_path, limited).decision.action == "ship"


def test_a_wait_for_users_that_a_gap_left_out_names_the_gap(tmp_path):
    events = without_errors(visits(3, an_hour=1_500), 0, 2.5)
    reason = analyzed(events, tmp_path).decision.reason
    assert "gap in 'error' events" in reason
    assert "may_be_empty" in reason
