"""What is computed from a converged density: forces, charges, dipoles and levels."""
