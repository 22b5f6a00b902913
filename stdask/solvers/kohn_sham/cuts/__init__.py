"""How a cell is cut into interiors, or cores, each in a periodic box. Either basis uses them."""
