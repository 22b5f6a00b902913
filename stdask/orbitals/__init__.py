"""What orbitals need in any basis: k-points, occupations, harmonics and the free atom."""
