"""Phonons from the forces on displaced atoms, through phonopy."""
