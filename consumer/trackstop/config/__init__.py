"""Settings files to the model."""
