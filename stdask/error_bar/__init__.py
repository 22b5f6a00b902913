"""How far a result is from Kohn–Sham, from a few fragments drawn at random."""
