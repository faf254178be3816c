"""The experiments of the paper, for `python -m benchmarks.paper`."""
