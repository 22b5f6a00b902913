"""Judging a run by its iterations: defaults to revise, warnings, and advice."""
