"""A wall clock for a Python process, which can be set wrong while the process runs."""

import mmap
from pathlib import Path


class SkewedClock:
    def __init__(self, file):
        file.write_bytes(bytes(8))
        with file.open("r+b") as opened:
            self._shift = memoryview(mmap.mmap(opened.fileno(), 8)).cast("q")
        self.env = {"PYTHONPATH": str(Path(__file__).parent / "skewed_clock"), "SKEWED_CLOCK_FILE": str(file)}
        """Gives a process this clock."""

    def shift(self, seconds):
        self._shift[0] = round(seconds * 1e9)
