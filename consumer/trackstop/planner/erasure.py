"""Takes people out of an experiment's history: their overrides, and their ids in the audit trail."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Container

from msgspec.structs import replace

from trackstop.model.units import Micros
from trackstop.planner import lifecycle
from trackstop.planner.history import PLANNER, Change, History
from trackstop_allocator.common.keys import hash_user
from trackstop_allocator.errors import RefusedError

ERASED = "[forgotten]"
_WORD = re.compile(r"""[^\s,;()'"]+""")
_WHOLE_ID = r"(?<![\w@-])(?<!\w\.)(?:{})(?![\w@-]|\.\w)"


def overridden(history: History, hashes: Container[int]) -> list[str]:
    return [user for user, _ in history.experiment.overrides if hash_user(user) in hashes]


def without_people(
    history: History, users: Collection[str], hashes: Container[int], *, now: Micros, by: str
) -> History:
    """`hashes` are those of `users`, and of linked ids whose text nobody knows."""
    if gone := overridden(history, hashes):
        kept = tuple(pair for pair in history.experiment.overrides if hash_user(pair[0]) not in hashes)
        experiment = replace(history.experiment, overrides=kept)
        try:
            history = lifecycle.edit(history, experiment, now=now, by=by)
        except RefusedError:  # A stopped experiment takes no edits.
            change = Change(at=now, by=by, action="edit", reason=f"changed overrides ({ERASED} removed)")
            history = lifecycle.reroute(history.changed(change, experiment=experiment), now)

    def erased(text: str) -> str:
        words = {form for word in _WORD.findall(text) for form in (word, word.rstrip(".:"))}
        ids = {user for user in (*users, *gone) if user in text} | {
            w for w in words if hash_user(w) in hashes
        }
        if not ids:
            return text
        pattern = _WHOLE_ID.format("|".join(map(re.escape, sorted(ids, key=len, reverse=True))))
        return re.sub(f"{re.escape(ERASED)}|{pattern}", ERASED, text)

    return _with_changes(
        history, lambda c: c if c.by == PLANNER else replace(c, by=erased(c.by), reason=erased(c.reason))
    )


def with_erasures_of(history: History, other: History) -> History:
    """Without the ids that `other` has erased from the same changes, so that no merge brings them back."""
    erased = defaultdict(list)
    for change in other.trail:
        if ERASED in change.by + change.reason:
            erased[change.at, change.action].append(change)

    def twin(change: Change) -> Change:
        twins = erased.get((change.at, change.action), ())
        return next((t for t in twins if _fits(t.by, change.by) and _fits(t.reason, change.reason)), change)

    return _with_changes(history, twin) if erased else history


def _fits(erased: str, text: str) -> bool:
    """Whether `erased` is `text`, with anything in place of each ERASED."""
    first, *rest = map(re.escape, erased.split(ERASED))
    pattern = first + "".join(f"(?>.+?{part})" for part in rest[:-1]) + "".join(f".+{p}" for p in rest[-1:])
    return re.fullmatch(pattern, text, re.DOTALL) is not None


def _with_changes(history: History, new: Callable[[Change], Change]) -> History:
    return replace(
        history,
        changes=tuple(map(new, history.changes)),
        earlier_changes=tuple(map(new, history.earlier_changes)),
    )
