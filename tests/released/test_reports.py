"""`analyze`, `plan` and seeded `simulate` give the release's keys and numbers."""

import pytest

from tests.released import offline
from tests.released.cases import CASES
from tests.released.pins import assert_holds


@pytest.mark.parametrize("command", ["analyze", "plan", "simulate"])
@pytest.mark.parametrize("case", CASES)
def test_the_answer_is_the_releases(case, command, tmp_path):
    arguments = CASES[case].write(tmp_path)[command]
    assert_holds(f"reports/{case}/{command}", offline.answer(*arguments))
