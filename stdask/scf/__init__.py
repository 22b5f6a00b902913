"""The self-consistent solution of the variational equations."""
