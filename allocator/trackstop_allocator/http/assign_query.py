"""The parameters of /v1/assign. Queries mostly differ in the user alone, so the rest is read only once."""

from msgspec import Struct

from trackstop_allocator.errors import InvalidInputError
from trackstop_allocator.http.messages import read_query

_COVARIATE = "covariate."
_SWITCH = {"true": True, "1": True, "false": False, "0": False}
_MOST_REMEMBERED = 2_048
_LONGEST_REMEMBERED = 500


class Wanted(Struct, frozen=True, gc=False):
    experiment: str
    segment: str | None
    token: str | None
    expose: bool
    covariates: dict[str, str] | None


_remembered: dict[tuple[str, str], Wanted] = {}
"""By the text before the user and after it."""


def read_assign_query(text: str) -> tuple[str, Wanted]:
    """The user, and the other parameters. Raises InvalidInputError."""
    before, has_user, rest = f"&{text}".partition("&user=")
    user, _, after = rest.partition("&")
    wanted = _remembered.get((before, after))
    if wanted and has_user and "%" not in user and "+" not in user:
        return user, wanted
    user, wanted = _read(text)
    if has_user and wanted.token is None and not wanted.covariates and len(text) <= _LONGEST_REMEMBERED:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[before, after] = wanted
    return user, wanted


def _read(text: str) -> tuple[str, Wanted]:
    query = read_query(text)
    experiment, user = query.get("experiment"), query.get("user")
    if not experiment or user is None:
        raise InvalidInputError(f"the {'user' if experiment else 'experiment'} parameter is missing")
    if (expose := _SWITCH.get(query.get("expose", "true").lower())) is None:
        raise InvalidInputError("the expose parameter must be true or false")
    covariates = _covariates(query) if _COVARIATE in text else None
    return user, Wanted(experiment, query.get("segment"), query.get("token"), expose, covariates)


def _covariates(query: dict[str, str]) -> dict[str, str]:
    return {
        name.removeprefix(_COVARIATE): text for name, text in query.items() if name.startswith(_COVARIATE)
    }
