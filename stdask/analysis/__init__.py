"""Bands, orbitals and finer spectra, computed in the stored potential of a finished result."""
