"""Shifts Python's wall clock by the nanoseconds in the file that SKEWED_CLOCK_FILE names.

Python imports this at its start when this folder is on PYTHONPATH. The file may change at any time.
"""

import mmap
import os
import time
from pathlib import Path

with Path(os.environ["SKEWED_CLOCK_FILE"]).open("r+b") as _file:
    _shift = memoryview(mmap.mmap(_file.fileno(), 8)).cast("q")
_true_time_ns = time.time_ns

time.time_ns = lambda: _true_time_ns() + _shift[0]
time.time = lambda: time.time_ns() / 1e9
