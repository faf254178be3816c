"""From rows and events to counts."""
