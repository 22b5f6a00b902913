"""The formats that ASE alone reads."""

import re
from functools import partial
from pathlib import Path

from ase import Atoms

from stdask.errors import InputError
from stdask.structures.electrons import keys_in_comment
from stdask.structures.elements import numbers_of
from stdask.structures.reading import Frames, Reading, check_count

# By format, how a file states a symmetry or a number of atoms that ASE would pass over.
_SYMMETRY = {
    "res": r"(?im)^(SYMM\s(?!\s*x\s*,\s*y\s*,\s*z\s*$)|LATT\s+(?!-1\b)\S)",
    "dmol-car": r"(?m)^PBC .*\((?!P ?1\))",
    "dmol-arc": r"(?m)^PBC .*\((?!P ?1\))",
}
_COUNT = {
    "gen": r"(?m)^[ \t]*(\d+)[ \t]+[CSFcsf]\b",
    "cfg": r"Number of particles\s*=\s*(\d+)",
    "dlp4": r"\A.*\n[ \t]*\d+[ \t]+\d+[ \t]+([1-9]\d*)\s",
}


def frames_of_ase(path: Path, text: str, name: str, reading: Reading) -> Frames:
    """The frames, each read by ASE as the iteration reaches it, and checked when it is called."""
    from ase.io import iread

    if name in _SYMMETRY and re.search(_SYMMETRY[name], text):
        raise InputError("has symmetry that is not applied in this format; save it as a CIF")
    count = 0

    def checked(atoms: Atoms) -> Atoms:
        return _checked(atoms, text, name, reading, is_alone=count == 1)

    for atoms in iread(str(path), format=name, parallel=False, do_not_split_by_at_sign=True):
        count += 1
        yield partial(checked, atoms)


def _checked(atoms: Atoms, text: str, name: str, reading: Reading, is_alone: bool) -> Atoms:
    if name in _COUNT and (announced := re.search(_COUNT[name], text)):
        check_count(int(announced[1]), len(atoms), "its header")
    if not len(atoms):
        return atoms
    if is_alone:
        atoms.info |= _electron_keys(text, name, atoms.numbers.sum())
    labels = atoms.get_chemical_symbols()
    if name == "lammps-dump-binary":
        labels = list(map(str, atoms.numbers))
    elif "dlp4_labels" in atoms.arrays:  # ASE splits SI into the element S and the label I.
        labels = [a + b for a, b in zip(labels, atoms.arrays["dlp4_labels"], strict=True)]
    velocities = atoms.get_velocities()  # Types that become elements change the masses.
    atoms.numbers = numbers_of(labels, atoms.positions, reading)
    if velocities.any():
        atoms.set_velocities(velocities)
    return atoms


def _electron_keys(text: str, name: str, nuclear_charge: int) -> dict[str, float]:
    """The charge and the multiplicity, which ASE's readers pass over."""
    if name in ("mol", "sdf"):
        # After their count come pairs of an atom and its charge.
        lines = re.findall(r"(?m)^M  CHG +\d+(.*)", text)
        return {"charge": sum(int(word) for line in lines for word in line.split()[1::2])}
    if name == "gaussian-in" and (line := re.search(r"\n\s*\n( *[-+]?\d[ ,]+\d) *\n", text)):
        return keys_in_comment(line[1], nuclear_charge)
    return {}
