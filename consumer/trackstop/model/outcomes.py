"""One number for each user, from their conversions. Other code asks a reducer's traits, never its name."""

from typing import Literal, NamedTuple

from trackstop.model.units import Micros

FamilyName = Literal["bernoulli", "gaussian", "poisson"]


class Reducer(NamedTuple):
    """How the conversions that count become an outcome. With none of them, it is 0."""

    code: int
    """Its row of REDUCERS in `specs` in records.lua. It is stored."""
    sql: str
    """The aggregate over the rows of those conversions, which have a `value`."""
    takes_values: bool = False
    """So its outcomes are any real numbers. Otherwise they are whole, and never negative."""
    is_binary: bool = False

    @property
    def is_count(self) -> bool:
        return not (self.takes_values or self.is_binary)


ANY = Reducer(0, "count(*)", is_binary=True)
COUNT = Reducer(1, "count(*)")
SUM = Reducer(2, "fsum(value)", takes_values=True)
REDUCERS: dict[FamilyName, Reducer] = {"bernoulli": ANY, "poisson": COUNT, "gaussian": SUM}


class Outcome(NamedTuple):
    """All that decides a user's number. Metrics with equal outcomes have equal counts."""

    source: str
    """The name under which its conversions are counted: see `Source.key`."""
    opens: Micros
    closes: Micros
    """From the user's first exposure, both included."""
    reducer: Reducer
    cap: float | None
    """The outcome is clipped to [-cap, cap]."""
