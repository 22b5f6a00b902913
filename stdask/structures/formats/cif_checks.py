"""Where the atoms read from a CIF contradict what it says of itself."""

import math
import re
from collections import Counter

import numpy as np
from ase import Atoms

from stdask.arrays import Array
from stdask.structures.elements import as_symbol
from stdask.structures.formats.cif_tags import CifBlock


def stated_formula(block: CifBlock) -> dict[str, float]:
    """Each element's count in the formula; empty unless that is a plain sum such as 'Al2 O3'."""
    text = block.text("_chemical_formula_sum")
    terms = re.findall(r"([A-Za-z][a-z]?|[A-Z]{2}(?![a-z]))(\d*\.?\d*)", text)
    if " " in text and text.isupper():
        terms = re.findall(r"([A-Z]+)(\d*\.?\d*)", text)
    if re.search(r"[^\w\s.]|\.(?!\d)", text) or not all(as_symbol(name) for name, _ in terms):
        return {}
    formula: dict[str, float] = {}
    for name, count in terms:
        formula[as_symbol(name)] = formula.get(as_symbol(name), 0) + float(count or 1)
    return {name: count for name, count in formula.items() if count}


def contradictions(block: CifBlock, atoms: Atoms, images: Array, order: int) -> list[str]:
    """How the atoms contradict the CIF. Its `order` operations gave each site `images` atoms."""
    faults = [_formula_fault(block, atoms), _multiplicity_fault(block, images, order)]
    volume = re.match(r"\d+\.?\d*(?![\deE.])", block.text("_cell_volume"))
    if volume and atoms.cell.rank == 3 and abs(float(volume[0]) / atoms.cell.volume - 1) > 0.02:
        faults.append(f"its _cell_volume is {volume[0]}, but its cell has {atoms.cell.volume:.5g}")
    if 1 not in atoms.numbers and block.numbers("_atom_site_attached_hydrogens", 0).any():
        faults.append("it counts _atom_site_attached_hydrogens, which have no sites")
    return [fault for fault in faults if fault]


def _formula_fault(block: CifBlock, atoms: Atoms) -> str:
    formula, present = stated_formula(block), atoms[atoms.numbers > 0]
    if not formula:
        return ""
    counts = Counter(present.symbols)
    units = [len(present) / sum(formula.values())]
    word = block.text("_cell_formula_units_z")
    if z := int(word) if word.isdecimal() and atoms.cell.rank == 3 else 0:
        # Some programs give the formula of the whole cell, and Z for the reduced one.
        whole = math.gcd(*map(round, formula.values())) % z == 0
        units = [z, 1] if whole else [z]
    names = formula.keys() | counts.keys()
    for count in units:
        if all(math.isclose(formula.get(n, 0) * count, counts[n], rel_tol=0.02) for n in names):
            return ""
    missing = sorted(formula.keys() - counts.keys())
    return (
        f"its formula is {block.text('_chemical_formula_sum')}{f' with Z = {z}' if z else ''}, "
        f"but its sites give {present.get_chemical_formula()}"
        + (f", with no {', '.join(missing)}" if missing else "")
    )


def _multiplicity_fault(block: CifBlock, images: Array, order: int) -> str:
    words = block.column(
        "_atom_site_site_symmetry_multiplicity", "_atom_site_symmetry_multiplicity"
    )
    words = words or block.column("_atom_site_wyckoff_symbol")
    stated = np.array([int(m[0]) if (m := re.match(r"\d+", word)) else 0 for word in words])
    if len(stated) != len(images) or stated.max() <= 1:
        return ""
    wrong = (stated > 0) & (stated != images)
    # SHELXL-97 writes the order of the site's symmetry there.
    if not wrong.any() or (stated * images == order).all():
        return ""
    site = wrong.argmax()
    return f"site {site + 1} has the multiplicity {stated[site]}, but gives {images[site]} atoms"
