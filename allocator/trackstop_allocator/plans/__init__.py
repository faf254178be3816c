"""Reading plans, keeping them, and what one says about a user."""
