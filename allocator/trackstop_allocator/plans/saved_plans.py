"""The file from which a sidecar starts while Redis is away."""

import os
from pathlib import Path
from tempfile import NamedTemporaryFile
from time import time

from msgspec import DecodeError, Raw, Struct, json

from trackstop_allocator.errors import InvalidInputError

_FILE_OPENING = b'{"plans":'


class _SavedPlans(Struct):
    plans: list[Raw]


def load_plans(path: Path) -> tuple[list[bytes], float]:
    """The plans, and their age in seconds. Raises OSError or InvalidInputError."""
    if path.exists() and not path.is_file():
        raise InvalidInputError("it is not a plain file")
    try:
        plans = json.decode(path.read_bytes(), type=_SavedPlans).plans
    except (DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InvalidInputError(f"it is not a file of saved plans: {error}") from None
    return [bytes(plan) for plan in plans], max(0.0, time() - path.stat().st_mtime)


def save_plans(path: Path, plans: list[bytes]) -> None:
    """Replaces the file in one step, so that processes may share it and a crash leaves a whole one."""
    path = path.resolve()
    if path.exists() and not (path.is_file() and _is_ours(path)):
        raise FileExistsError("it holds something else, which is left as it is")
    path.parent.mkdir(parents=True, exist_ok=True)
    with NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.", delete=False) as file:
        draft = Path(file.name)
        try:
            file.write(json.encode(_SavedPlans([Raw(plan) for plan in plans])))
            file.flush()
            os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_FILE_OPENING)) in (_FILE_OPENING, b"")
