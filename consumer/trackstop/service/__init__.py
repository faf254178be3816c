"""The planner and the lifecycle, run against the store."""
