"""What was rejected or assumed while data was read, so that nothing happens in silence."""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from typing import NamedTuple

from trackstop.model.events import Rejected

_EXAMPLES = 3
_KEPT = 10_000  # Enough for all that are found while a sample is read, before anyone can watch.


class _Position(NamedTuple):
    file: int
    line: int


@dataclass
class _Remark:
    first: _Position
    count: int
    """0 for a remark about the data as a whole."""
    advice: str


class ReadNotes:
    """Remarks with the same text are counted together. One with no line is about the data as a whole."""

    def __init__(self) -> None:
        self.rejected: Counter[str] = Counter()
        self.placeholder_ids = self.missing_covariates = 0
        self.found_own_rows = False
        self.other_experiment: str | None = None
        """One of those whose records were skipped."""
        self.unit = "line"
        """What the present file is made of: lines or rows."""
        self._files = [""]
        self._examples: defaultdict[str, list[tuple[_Position, Rejected]]] = defaultdict(list)
        self._notes: dict[str, _Remark] = {}
        self._doubts: dict[str, _Remark] = {}
        self._watched: deque[tuple[int, Rejected]] | None = None

    def begin_file(self, name: str) -> None:
        """Lines from now on are in this one of several files."""
        self._files.append(f"{name}, ")

    def where(self, line: int) -> str:
        return self._describe(self._position(line))

    def reject(self, line: int, rejection: Rejected) -> None:
        self.rejected[rejection.reason] += 1
        if len(examples := self._examples[rejection.reason]) < _KEPT:
            examples.append((self._position(line), rejection.with_traceback(None)))
        if self._watched is not None:
            self._watched.append((line, rejection.with_traceback(None)))

    def note(self, text: str, line: int = 0, *, count: int = 1) -> None:
        """Something that leaves the figures as they would be without it."""
        self._remark(self._notes, text, line, count, "")

    def doubt(self, text: str, line: int = 0, *, count: int = 1, advice: str = "") -> None:
        """An assumption that the figures rest on. `line` is the first of `count` lines."""
        self._remark(self._doubts, text, line, count, advice)

    def watch(self) -> deque[tuple[int, Rejected]]:
        """A queue of this file's rejections, so far and to come. The caller must keep emptying it."""
        present = len(self._files) - 1
        self._watched = deque((at.line, rejection) for at, rejection in self._all() if at.file == present)
        return self._watched

    def first_rejection(self) -> str | None:
        return next((f"{self._describe(at)}: {rejection}" for at, rejection in self._all()), None)

    def notes(self) -> list[str]:
        return self._counted(self._notes)

    def doubts(self) -> list[str]:
        return self._counted(self._doubts)

    def describe(self) -> list[str]:
        lines = []
        for reason, count in sorted(self.rejected.items(), key=lambda each: (-each[1], each[0])):
            first = sorted(self._examples[reason], key=lambda each: each[0])[:_EXAMPLES]
            lines.append(f"{count:,} rejected as {reason}")
            lines += [f"  {self._describe(at)}: {rejection}" for at, rejection in first]
        return lines + self.doubts() + self.notes()

    def _remark(self, remarks: dict[str, _Remark], text: str, line: int, count: int, advice: str) -> None:
        if (remark := remarks.get(text)) is None:
            # A remark with no line follows all those made before it.
            last = max((each.first for each in remarks.values()), default=self._position(0))
            remark = remarks[text] = _Remark(self._position(line) if line else last, 0, advice)
        if line:
            remark.count += count
            if line < remark.first.line:
                remark.first = min(remark.first, self._position(line))

    def _counted(self, remarks: dict[str, _Remark]) -> list[str]:
        lines = []
        for text, remark in sorted(remarks.items(), key=lambda each: each[1].first):
            first = self._describe(remark.first)
            many = f" ({remark.count:,} {self.unit}s, from {first})"
            where = {0: "", 1: f" ({first})"}.get(remark.count, many)
            lines.append(text + where + (f"; {remark.advice}" if remark.advice else ""))
        return lines

    def _position(self, line: int) -> _Position:
        return _Position(len(self._files) - 1, line)

    def _describe(self, at: _Position) -> str:
        return f"{self._files[at.file]}{self.unit} {at.line}"

    def _all(self) -> list[tuple[_Position, Rejected]]:
        return sorted((each for kept in self._examples.values() for each in kept), key=lambda each: each[0])
