"""Block-sparse matrices of atomic orbitals: their integrals, and their way to and from the grid."""
