"""A hold on missing events names its way out."""

from tests.ingest.test_streams import analyzed, visits, without_errors


def test_a_wait_for_users_that_a_gap_left_out_names_the_gap(tmp_path):
    events = without_errors(visits(3, an_hour=1_500), 0, 2.5)
    reason = analyzed(events, tmp_path).decision.reason
    assert "gap in 'error' events" in reason
    assert "may_be_empty" in reason
