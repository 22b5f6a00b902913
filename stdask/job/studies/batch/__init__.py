"""`stdask batch`: many unrelated structures, each with the defaults of a run of its own."""
