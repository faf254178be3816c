"""Simulated traffic through the planner's own step."""
