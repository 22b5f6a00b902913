"""The paper: factorizations, the time integral, and the density of one block."""
