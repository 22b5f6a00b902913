"""Local potentials for the methods without orbitals, fitted to Kohn–Sham crystals."""
