"""Groups of elements, from which defaults are guessed."""

from ase.data import atomic_numbers, chemical_symbols


def _between(first: str, last: str) -> frozenset[str]:
    return frozenset(chemical_symbols[atomic_numbers[first] : atomic_numbers[last] + 1])


NONMETALS = frozenset(
    "H He B C N O F Ne Si P S Cl Ar Ge As Se Br Kr Sb Te I Xe At Rn".split()  # noqa: SIM905
)
OF_WIDE_GAPS = frozenset(("H", "O", "F", "Cl", "He", "Ne", "Ar"))
"""The elements whose compounds are mostly insulators."""
MAGNETIC = _between("Cr", "Ni") | _between("Ce", "Yb") | _between("Pa", "Es")
"""The elements that keep a magnetic moment in most of their compounds."""
OPEN_D_SHELLS = _between("Sc", "Cu") | _between("Y", "Ag") | _between("Hf", "Au")
OPEN_2P_SHELLS = _between("B", "F")
"""The elements with an open 2p shell. Like a d shell it is compact, and readily polarised."""
