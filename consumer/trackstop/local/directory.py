"""The directory of `up`: Redis's data, and endpoints.json for as long as the servers are ready."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from trackstop.local.stack import Stack
from trackstop_allocator.errors import InvalidInputError, RefusedError

_ENDPOINTS = "endpoints.json"


@contextmanager
def claimed(directory: Path) -> Iterator[None]:
    """Makes the directory and holds it, since two servers writing one set of files would ruin them."""
    with ExitStack() as held:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            fcntl.flock(held.enter_context((directory / "up.lock").open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            (directory / _ENDPOINTS).unlink(missing_ok=True)  # A killed run leaves it behind.
        except BlockingIOError:
            raise RefusedError(f"another `trackstop up` is using {directory}") from None
        except FileExistsError:
            raise InvalidInputError(f"--dir: {directory} is not a directory") from None
        except OSError as error:
            raise InvalidInputError(f"--dir: {directory} cannot be used: {error.strerror}") from None
        yield


@contextmanager
def advertised(directory: Path, stack: Stack) -> Iterator[str]:
    """Keeps endpoints.json there, and yields its text. It appears whole, so a script may wait for it."""
    endpoints = {
        "kafka": stack.kafka.address,
        "redis": stack.redis.url,
        "api": stack.consumer.url if stack.consumer else None,
        "allocator": stack.allocator.url if stack.allocator else None,
    }
    text = json.dumps(endpoints)
    draft = directory / f"{_ENDPOINTS}.draft"
    try:
        draft.write_text(f"{text}\n")
        draft.replace(directory / _ENDPOINTS)
        yield text
    finally:
        (directory / _ENDPOINTS).unlink(missing_ok=True)
