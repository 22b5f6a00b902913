"""Settings, resolved into what will be computed. Nothing here allocates the grid."""
