"""The whole system under random faults. docs/faults.md describes it, and `make soak` runs it."""
