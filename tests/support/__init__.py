"""Servers, commands and references that the tests and the benchmarks share."""
