"""One event from outside the experiment ends a silence, so the decision must say that its users had none."""

import pytest

from tests.ingest.test_streams import analyzed, visits
from tests.store.harness import START
from trackstop.model.units import HOUR


@pytest.mark.parametrize(("rate", "says"), [(0, True), (0.02, False)])
def test_a_pass_on_zeros_alone_is_named_in_the_decision(tmp_path, rate, says):
    probe = {"type": "conversion", "metric": "error", "user": "stranger", "ts": START + 2 * HOUR}
    decision = analyzed([*visits(4, errors=(rate, rate)), probe], tmp_path).decision
    assert (decision.action, "only zeros for 'errors'" in decision.reason) == ("ship", says)
