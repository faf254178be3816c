"""Bytes and tables to typed events."""
