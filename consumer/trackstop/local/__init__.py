"""Embedded servers and the demo."""
