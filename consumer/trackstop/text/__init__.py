"""A report in words, once for the terminal and the page."""
