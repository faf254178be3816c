"""The public Python functions and their results. `trackstop` itself exports them."""
