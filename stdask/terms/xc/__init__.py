"""Exchange and correlation: the functionals, and the terms that put them on the grid."""
