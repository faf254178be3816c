"""The table that every speed benchmark prints."""

from collections.abc import Iterable
from typing import NamedTuple


class Row(NamedTuple):
    measure: str
    result: str
    target: str = ""
    met: bool | None = None


def print_table(rows: Iterable[Row]) -> None:
    print("| measure | result | target | |\n| --- | --- | --- | --- |")
    for row in rows:
        verdict = "" if row.met is None else "met" if row.met else "**missed**"
        print(f"| {row.measure} | {row.result} | {row.target} | {verdict} |", flush=True)
