"""Calculations in which the atoms move from one step to the next."""
