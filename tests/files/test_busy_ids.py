import pytest

from tests.events.records import TEN
from tests.files.reading import conversion, exposure


@pytest.mark.parametrize(("cookies", "warns"), [(100, False), (101, True)])
def test_a_user_with_very_many_cookies_counts_once_with_a_warning(analyze, cookies, warns):
    events = [exposure("bot"), conversion(f"c{cookies - 1}")]
    for number in range(cookies):
        link = {"type": "identify", "user": "bot", "anonymous_id": f"c{number}", "ts": TEN}
        events += [exposure(f"c{number}"), link]
    result = analyze(events)
    assert result.arms == {"a": (1, 1), "b": (0, 0)}
    assert ("busy_id" in result.warnings) == warns
