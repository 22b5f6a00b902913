"""Orbital-free densities at linear cost, by Suzuki–Trotter factorization."""

__version__ = "0.1.0"
