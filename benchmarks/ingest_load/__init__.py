"""The parts of the ingest, memory and planning benchmarks."""
