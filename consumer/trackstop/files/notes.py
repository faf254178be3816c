"""What was rejected or assumed while a file was read, so that nothing happens in silence."""

from collections import Counter, defaultdict, deque

from trackstop.model.events import Rejected

_EXAMPLES = 3
_KEPT = 10_000  # Enough for all that are found while a sample is read, before anyone can watch.


class ReadNotes:
    """Remarks with the same text are counted together. One with no line is about the whole file."""

    def __init__(self) -> None:
        self.rejected: Counter[str] = Counter()
        self._examples: defaultdict[str, list[tuple[int, Rejected]]] = defaultdict(list)
        self._notes: dict[str, list[int]] = {}
        self._doubts: dict[str, list[int]] = {}
        self._watched: deque[tuple[int, Rejected]] | None = None

    def reject(self, line: int, rejection: Rejected) -> None:
        self.rejected[rejection.reason] += 1
        if len(examples := self._examples[rejection.reason]) < _KEPT:
            examples.append((line, rejection.with_traceback(None)))
        if self._watched is not None:
            self._watched.append((line, rejection.with_traceback(None)))

    def note(self, text: str, line: int = 0) -> None:
        """Something that leaves the figures as they would be without it."""
        self._notes.setdefault(text, [0, line])[0] += 1

    def doubt(self, text: str, line: int = 0) -> None:
        """An assumption that the figures rest on."""
        self._doubts.setdefault(text, [0, line])[0] += 1

    def watch(self) -> deque[tuple[int, Rejected]]:
        """A queue of the rejections so far and of all to come, which the caller must keep emptying."""
        self._watched = deque(self._all())
        return self._watched

    def first_rejection(self) -> str | None:
        return next((f"line {line}: {rejection}" for line, rejection in self._all()), None)

    def notes(self) -> list[str]:
        return _counted(self._notes)

    def doubts(self) -> list[str]:
        return _counted(self._doubts)

    def describe(self) -> list[str]:
        lines = []
        for reason, count in self.rejected.most_common():
            lines.append(f"{count:,} rejected as {reason}")
            lines += [f"  line {line}: {rejection}" for line, rejection in self._examples[reason][:_EXAMPLES]]
        return lines + self.doubts() + self.notes()

    def _all(self) -> list[tuple[int, Rejected]]:
        return sorted((each for kept in self._examples.values() for each in kept), key=lambda each: each[0])


def _counted(remarks: dict[str, list[int]]) -> list[str]:
    return [
        text + (f" ({count:,} lines, from line {line})" if count > 1 else f" (line {line})") * bool(line)
        for text, (count, line) in remarks.items()
    ]
