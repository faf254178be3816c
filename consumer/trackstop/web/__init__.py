"""Metrics, the operations API and the page."""
