"""Runs tests of the pins, and lists the pins that no longer hold. With --into, it records corrections.

Read the list first. Then record each group of pins that changed for one reason:

  python -m tests.released.correct
  python -m tests.released.correct --match '*/expected_lift' --into gain --reason 'Why it was wrong.'

Other arguments go to pytest, such as `-k analyze` or `tests/released/test_stored_data.py`.
Without a path, it runs test_interface.py and test_reports.py, which need no server.
It exits 0 if no pin is left changed and no test failed for another cause.
"""

import argparse
import sys
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

from tests.released import pins

_OFFLINE = [str(Path(__file__).with_name(name)) for name in ("test_interface.py", "test_reports.py")]


class _Collector:
    """A plugin under which a changed pin is noted, and fails no test."""

    def __init__(self):
        self.changes = {}

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self):
        try:
            return (yield)
        except pins.ChangedError as error:
            self.changes |= {change[0]: change for change in error.changes}


def _options(arguments):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--match", action="append", help="a pattern of whole names; * also matches /")
    parser.add_argument("--into", metavar="TOPIC", help="append to corrections-TOPIC.jsonl")
    parser.add_argument("--reason", default="", help="why the released values were wrong")
    options, others = parser.parse_known_args(arguments)
    if (options.into or options.reason) and not (options.into and options.match and options.reason.strip()):
        parser.error("a correction needs --match, --into and --reason")
    has_path = any(Path(each.partition("::")[0]).exists() for each in others)
    return options, others if has_path else [*others, *_OFFLINE]


def main(arguments):
    options, tests = _options(arguments)
    collector = _Collector()
    # Workers of pytest-xdist would not have the plugin.
    status = pytest.main(
        ["-q", "-p", "no:xdist", "-W", "ignore::pytest.PytestAssertRewriteWarning", *tests],
        plugins=[collector],
    )
    matching = [
        change
        for pin, change in collector.changes.items()
        if any(fnmatchcase(pin, pattern) for pattern in options.match or ["*"])
    ]
    print(*pins.describe(matching), sep="\n")
    left = len(collector.changes)
    if options.into and matching:
        path = pins.FOLDER.with_name(f"corrections-{options.into}.jsonl")
        lines = pins.correction_lines(matching, options.reason)
        with path.open("a") as file:
            print(*lines, sep="\n", file=file)
        left -= len(lines)
        print(f"Corrections added to {path.name}: {len(lines)}")
    print(f"Changed pins with no correction: {left}")
    return int(status) or int(left > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
