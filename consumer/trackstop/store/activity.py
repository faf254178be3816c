"""When a tally's exposures and events came, whoever they were from. It shows a stream that falls silent.

`activity:TALLY`, on the first shard, maps a stream and the number of a page to the counts of its bins.
Stream 0 is the exposures, and each metric's is its index plus 1. A replay counts an event again, which fills
no silence, and raises all streams' counts alike.
"""

import struct
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from trackstop.model.counts import Activity, activity_width
from trackstop.model.sums import Floats
from trackstop.model.units import Micros
from trackstop.store import layout
from trackstop.store.database import Argument
from trackstop.store.stored_experiment import StoredExperiment, Tally

EXPOSURES = 0

_BINS_A_PAGE = 64
_PAGE = np.dtype([("stream", "u1"), ("number", ">u4")])
_FIELD, _ADDITION = struct.Struct(">BI"), struct.Struct(">BI")
_PAGES_A_CALL = 300


class Additions:
    """What one batch adds."""

    def __init__(self) -> None:
        self._pages: dict[tuple[int, int, int], Counter[int]] = defaultdict(Counter)

    def add(self, tally: int, stream: int, by_bin: Mapping[int, int]) -> None:
        for number, count in by_bin.items():
            page, place = divmod(number, _BINS_A_PAGE)
            self._pages[tally, stream, page][place] += count

    def calls(self) -> Iterator[list[Argument]]:
        """The arguments of `add_activity` in progress.lua."""
        pages = list(self._pages.items())
        for first in range(0, len(pages), _PAGES_A_CALL):
            arguments: list[Argument] = []
            for (tally, stream, page), counts in pages[first : first + _PAGES_A_CALL]:
                additions = b"".join(_ADDITION.pack(*pair) for pair in counts.items())
                arguments += (layout.tally_name(tally), _FIELD.pack(stream, page), additions)
            yield arguments


def by_bin(times: Sequence[Micros], width: Micros) -> Mapping[int, int]:
    if (first := min(times) // width) == max(times) // width:
        return {max(first, 0): len(times)}
    bins, counts = np.unique(np.maximum(np.array(times) // width, 0), return_counts=True)
    return dict(zip(bins.tolist(), counts.tolist(), strict=True))


def width_of(entry: StoredExperiment, tally: Tally) -> Micros:
    """It follows the tally's own `lateness`, which no edit changes."""
    return activity_width(entry.experiment.metric, tally.lateness or 0)


def unpack(
    fields: bytes, values: bytes, indices: Iterable[int], *, width: Micros, until: Micros
) -> dict[int, Activity]:
    """From `read_streams` in progress.lua, by the index of the metric."""
    pages, counts = np.frombuffer(fields, _PAGE), np.frombuffer(values, ">u4").reshape(-1, _BINS_A_PAGE)
    numbers, rows = np.unique(pages["number"].astype(np.int64), return_inverse=True)
    bins = (numbers[:, None] * _BINS_A_PAGE + np.arange(_BINS_A_PAGE)).ravel()

    def of_stream(stream: int) -> Floats:
        table, own = np.zeros((len(numbers), _BINS_A_PAGE)), pages["stream"] == stream
        table[rows[own]] = counts[own]
        return table.ravel()

    exposures, found = of_stream(EXPOSURES), {}
    for index in indices:
        events = of_stream(index + 1)
        some = exposures + events > 0
        found[index] = Activity(
            width=width, bins=bins[some], exposures=exposures[some], events=events[some], until=until
        )
    return found
