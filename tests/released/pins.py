"""What the release was seen to do, and how later behaviour is compared with it.

A pin is a value in one of the JSON files of `pinned/`. Its name is the file's and the keys that lead to it,
as in `reports/bernoulli/analyze/arms/b/lift`. A key that is added passes, so a set that may grow is kept
as an object.

Never edit those files. When a released result was wrong, add a line to `corrections.jsonl`. A test that
fails prints the line, with the reason left for you to give.
"""

import json
import math
from pathlib import Path

FOLDER = Path(__file__).parent / "pinned"
CORRECTIONS = Path(__file__).parent / "corrections.jsonl"

GONE = "(gone)"
"""What a key that no longer exists is reported as, and corrected to."""

_RELATIVE_TOLERANCE = 1e-9
_ROUNDING_NEAR_ZERO = 1e-12


def as_set(names):
    return dict.fromkeys(sorted(names), True)


def corrections():
    files = sorted(CORRECTIONS.parent.glob("corrections*.jsonl"))
    return [json.loads(line) for file in files for line in file.read_text().splitlines() if line.strip()]


def expected(name):
    """The pin of that name, with the corrections applied in their order."""
    topic = name.partition("/")[0]
    pins = {topic: json.loads((FOLDER / f"{topic}.json").read_text())}
    for correction in corrections():
        if correction["pin"].partition("/")[0] == topic:
            parent, key = _locate(pins, correction["pin"])
            parent[key] = correction["value"]
    parent, key = _locate(pins, name)
    return parent[key]


def _locate(pins, name):
    """The object or list that holds the pin, and the pin's key in it. Raises LookupError."""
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


def assert_holds(name, found):
    changed = list(differences(name, expected(name), found))
    lines = [f"{pin} was {json.dumps(was)}, and is {json.dumps(now)}" for pin, was, now in changed]
    lines.append(f"If the release was wrong, add these to {CORRECTIONS.name}, each with its reason:")
    lines += [json.dumps({"pin": pin, "value": now, "reason": ""}) for pin, _, now in changed]
    if changed:
        raise AssertionError("\n".join(lines))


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
    # The gap itself is the solver's rounding. Its bound is what the docs promise.
    "duality_gap": lambda gap: "at most 1e-6" if gap <= 1e-6 else "above 1e-6",
}
