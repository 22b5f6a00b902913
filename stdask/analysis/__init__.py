"""What is solved for in a finished result's potential: bands, orbitals and finer spectra."""
