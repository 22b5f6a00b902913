"""Groups of elements, from which defaults are guessed."""

NONMETALS = frozenset(
    "H He B C N O F Ne Si P S Cl Ar Ge As Se Br Kr Sb Te I Xe At Rn".split()  # noqa: SIM905
)
OF_WIDE_GAPS = frozenset(("H", "O", "F", "Cl", "He", "Ne", "Ar"))
"""Their compounds are mostly insulators."""
