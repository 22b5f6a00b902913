"""Stored results, as pictures and as the files of other programs."""
