"""Errors that a person can act on. Commands print their message alone, with no traceback."""


class TrackstopError(Exception):
    """The base of every error that either package raises on purpose."""


class InvalidInputError(TrackstopError, ValueError):
    """A file, flag or request cannot be used. The message names the cause."""


class TooLargeError(InvalidInputError):
    """A request is over a limit of size or count, which the message gives."""


class UnknownExperimentError(TrackstopError, LookupError):
    def __init__(self, name: str) -> None:
        super().__init__(f"there is no experiment named {name!r}")


class RefusedError(TrackstopError):
    """A change is well formed, but not allowed in the experiment's present state."""


class UnauthorizedError(TrackstopError):
    """The consumer's API wants a token, or another one."""


class UnavailableError(TrackstopError):
    """A server cannot be reached or will not serve. The message says which, and where."""


class NewerFormatError(TrackstopError):
    """Stored data was written by a later release."""
