"""Counts from files, with no servers."""
