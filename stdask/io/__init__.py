"""Files: input, structures, pseudopotentials, results, exports and plots."""
