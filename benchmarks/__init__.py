"""Speed, memory and statistical benchmarks. Run one with `python -m benchmarks.NAME`."""
