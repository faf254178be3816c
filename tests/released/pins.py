"""What each release was seen to do, and how later behaviour is compared with it.

A pin is a value in one of the JSON files of `pinned/`. Its name is the file's path and the keys that lead to
it: `reports/defaults/analyze/arms/b/lift` for 0.1, and `0.2/reports/power/analyze/arms/b/lift` for 0.2.
A key that is added passes, so a set that may grow is kept as an object.

Never edit those files. When a released result was wrong, record a correction with `correct.py`.
"""

import json
import math
from pathlib import Path

from tests.support.released import V0_1

FOLDER = Path(__file__).parent / "pinned"

GONE = "(gone)"
"""What a key that no longer exists is reported as, and corrected to."""

_RELATIVE_TOLERANCE = 1e-9
_ROUNDING_NEAR_ZERO = 1e-12


def as_set(names):
    return dict.fromkeys(sorted(names), True)


def name_in(release, name):
    return name if release == V0_1 else f"{release}/{name}"


def corrections():
    """From every file, by `step`, so that the latest correction of a pin stands whatever its file's name."""
    files = sorted(FOLDER.parent.glob("corrections*.jsonl"))
    lines = [json.loads(line) for file in files for line in file.read_text().splitlines() if line.strip()]
    return sorted(lines, key=lambda line: line.get("step", 0))


def correction_lines(changes, reason):
    step = 1 + max((line.get("step", 0) for line in corrections()), default=0)
    return [json.dumps({"pin": pin, "value": now, "step": step, "reason": reason}) for pin, _, now in changes]


def corrected():
    """Every pin with the corrections applied, and the corrections that named no pin when their turn came."""
    pins, stray = {}, []
    for path in FOLDER.rglob("*.json"):
        holder = pins if path.parent == FOLDER else pins.setdefault(path.parent.name, {})
        holder[path.stem] = json.loads(path.read_text())
    for correction in corrections():
        try:
            parent, key = _locate(pins, correction["pin"])
        except (LookupError, TypeError, ValueError):
            stray.append(correction)
        else:
            parent[key] = correction["value"]
    return pins, stray


def expected(name):
    parent, key = _locate(corrected()[0], name)
    return parent[key]


def _locate(pins, name):
    """The object or list that holds the pin, and the pin's key in it."""
    parent, key, value = None, None, pins
    for step in name.split("/"):
        parent, key = value, int(step) if isinstance(value, list) else step.replace("~1", "/")
        value = parent[key]
    return parent, key


def differences(name, pinned, found):
    """The name, the pinned value and the value found, of each pin that does not hold."""
    if isinstance(pinned, dict) and isinstance(found, dict):
        for key, value in pinned.items():
            yield from differences(f"{name}/{key.replace('/', '~1')}", value, found.get(key, GONE))
    elif isinstance(pinned, list) and isinstance(found, list) and len(pinned) == len(found):
        for index, pair in enumerate(zip(pinned, found, strict=True)):
            yield from differences(f"{name}/{index}", *pair)
    elif not _same(name, pinned, found):
        yield name, pinned, found


def _same(name, pinned, found):
    if type(pinned) is float and type(found) in (int, float):
        # A risk of 1e-40 is a result, where a lift of 1e-17 is the rounding of 0.
        near_zero = 0 if name.endswith("delta_hat") else _ROUNDING_NEAR_ZERO
        return math.isclose(pinned, found, rel_tol=_RELATIVE_TOLERANCE, abs_tol=near_zero)
    return type(pinned) is type(found) and pinned == found


def describe(changes):
    return [f"{pin} was {json.dumps(was)}, and is {json.dumps(now)}" for pin, was, now in changes]


class ChangedError(AssertionError):
    def __init__(self, changes):
        self.changes = changes
        advice = "If the release was wrong, see `python -m tests.released.correct --help`."
        super().__init__("\n".join([*describe(changes), advice]))


def assert_hold(release, found):
    """`found` has what today's code does, by the name of the release's pin."""
    named = {name_in(release, name): value for name, value in found.items()}
    changes = [each for name, value in named.items() for each in differences(name, expected(name), value)]
    if changes:
        raise ChangedError(changes)


def without_wording(answer):
    """A command's JSON without what later releases may say differently. A warning keeps its kind."""
    if isinstance(answer, list):
        return [without_wording(item) for item in answer]
    if not isinstance(answer, dict):
        return answer
    return {
        key: _LOOSENED[key](value) if key in _LOOSENED and value is not None else without_wording(value)
        for key, value in answer.items()
    }


_LOOSENED = {
    "warnings": lambda warnings: as_set(each["kind"] for each in warnings if each["message"]),
    "notes": lambda notes: type(notes).__name__,
    "message": lambda message: type(message).__name__,
    "lift_note": lambda note: type(note).__name__,
    "decision": lambda decision: decision | {"reason": type(decision["reason"]).__name__},
    # The gap itself is the solver's rounding. Its bound is what the docs promise.
    "duality_gap": lambda gap: "at most 1e-6" if gap <= 1e-6 else "above 1e-6",
}
