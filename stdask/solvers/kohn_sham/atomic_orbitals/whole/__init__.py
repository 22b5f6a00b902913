"""The whole cell as one dense eigenproblem for each k-point: exact in its basis, and cubic."""
