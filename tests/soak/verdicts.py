"""Every verdict that any consumer showed, and whether a later answer lacked it."""

import threading
import time
from datetime import UTC, datetime


class Verdicts:
    """A guardrail's status counts as a verdict. Safe to share between threads."""

    def __init__(self):
        self.first_shown = {}
        """The verdict, and when its answer came, by experiment, arm and guardrail."""
        self.decided = set()
        self.problems = []
        self._lines = set()
        self._lock = threading.Lock()

    def watch(self, consumer, names):
        """Reads the list of all experiments, then the report and the audit trail of those named."""
        asked_at = time.monotonic()
        for report in (consumer.ask("/v1/experiments") or {}).get("experiments", ()):
            self.note(report, asked_at, f"the list of {consumer.name}")
        for name in names:
            asked_at = time.monotonic()
            if report := consumer.ask(f"/v1/experiments/{name}"):
                self.note(report, asked_at, consumer.name)
            if trail := consumer.ask(f"/v1/audit/{name}"):
                with self._lock:
                    self._lines |= _verdict_lines(trail)

    def note(self, report, asked_at, source):
        """Only an answer that was asked for after a verdict was shown must have it."""
        name = report["experiment"]
        with self._lock:
            for key, verdict in _verdicts_in(report).items():
                first, shown_at = self.first_shown.get(key, (None, None))
                if first is None and verdict is not None:
                    self.first_shown[key] = verdict, time.monotonic()
                elif verdict != first and (verdict is not None or shown_at < asked_at):
                    when = datetime.now(UTC).strftime("%T.%f")
                    self.problems.append(f"{' '.join(key)} was {first}; at {when} {source} gave {verdict}")
            if report["decided"]:
                self.decided.add(name)

    def note_final_trail(self, trail):
        """A verdict that was lost and then fell again has another time in the audit trail."""
        with self._lock:
            shown = {line for line in self._lines if line[0] == trail["experiment"]}
            self.problems += [
                f"the audit trail lost {line}" for line in sorted(shown - _verdict_lines(trail))
            ]


def _verdicts_in(report):
    found = {}
    for name, arm in report["arms"].items():
        found[report["experiment"], name, "goal"] = arm["verdict"]
        for label, guardrail in arm["guardrails"].items():
            found[report["experiment"], name, label] = guardrail["status"]
    return {key: None if verdict in ("undecided", "open") else verdict for key, verdict in found.items()}


def _verdict_lines(trail):
    lines = [line for line in trail["changes"] if line["action"] == "verdict"]
    return {(trail["experiment"], line["at"], line["reason"]) for line in lines}
