"""How a cell is cut into cores, each in a box that wraps periodically. Either basis uses them."""
