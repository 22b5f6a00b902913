"""From an input to a stored result."""
