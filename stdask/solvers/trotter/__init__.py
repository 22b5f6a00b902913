"""Orbital-free densities by Suzuki–Trotter factorization: Chau, Hue, Trappe and Englert (2018).

Equation numbers are that paper's. docs/reference/algorithm.md lists the symbols.
"""
