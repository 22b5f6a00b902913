"""Fitting atomic orbitals to the plane waves of small systems."""
