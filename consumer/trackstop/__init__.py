"""Adaptive A/B/n testing as a streaming service."""
