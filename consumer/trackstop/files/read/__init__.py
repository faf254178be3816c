"""From files and frames to rows and events."""
