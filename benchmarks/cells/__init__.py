"""The traffic that the calibration benchmarks run on."""
