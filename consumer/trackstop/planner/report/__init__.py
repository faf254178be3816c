"""Writes the report from an assessment."""
