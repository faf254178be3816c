"""The load generators and the reference server of `benchmarks.allocator`."""
