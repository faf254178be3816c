"""Counts to a report and the next plan, and the lifecycle, as pure functions."""
