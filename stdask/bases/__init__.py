"""Bases of atomic orbitals: what one is, its file, and where those of an element are kept."""
