"""Orbitals as sums of a few short-ranged functions on each atom, whose matrices are sparse."""
