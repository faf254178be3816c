"""The sidecar: the engine behind HTTP."""
