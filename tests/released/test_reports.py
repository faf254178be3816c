"""`analyze`, `plan` and seeded `simulate` give each release's keys and numbers."""

import pytest

from tests.released import offline
from tests.released.cases import CASES
from tests.released.pins import assert_hold


@pytest.mark.parametrize("command", ["analyze", "plan", "simulate"])
@pytest.mark.parametrize(
    ("release", "case"), [(each, case) for each in CASES for case in CASES[each]], ids=str
)
def test_the_answer_is_the_releases(release, case, command, tmp_path):
    arguments = CASES[release][case].write(tmp_path)[command]
    assert_hold(release, {f"reports/{case}/{command}": offline.answer(*arguments)})
