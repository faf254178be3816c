"""Routes users to arms by the latest plan."""

from importlib import import_module
from typing import TYPE_CHECKING

from trackstop_allocator.errors import (
    InvalidInputError,
    TrackstopError,
    UnavailableError,
    UnknownExperimentError,
)

if TYPE_CHECKING:
    from trackstop_allocator.assignment import Assignment
    from trackstop_allocator.client import Allocator, AsyncAllocator
    from trackstop_allocator.common.settings import KafkaSettings
else:
    # Every command imports this package for its errors, and must not pay for Redis's client.
    _LAZY = {
        "Allocator": "client",
        "Assignment": "assignment",
        "AsyncAllocator": "client",
        "KafkaSettings": "common.settings",
    }

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


__all__ = [
    "Allocator",
    "Assignment",
    "AsyncAllocator",
    "InvalidInputError",
    "KafkaSettings",
    "TrackstopError",
    "UnavailableError",
    "UnknownExperimentError",
]
