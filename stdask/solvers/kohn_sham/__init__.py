"""Kohn–Sham orbitals, in a basis of atomic orbitals or of plane waves."""
