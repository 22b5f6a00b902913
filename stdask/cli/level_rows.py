"""Printed rows on the gap, the dipole and single levels: in eV for atoms, else in hartree."""

import math
from collections.abc import Mapping
from typing import Any

from ase.units import Bohr, Debye, Hartree

from stdask.cli.terminal import Rows
from stdask.words import by

# A gap counts as direct if the least direct gap exceeds it by less than this share.
_SAME_GAP = 1e-3


def electron_rows(facts: Mapping[str, Any]) -> Rows:
    """The rows on the dipole, the work functions and the gap, from a result's attributes."""
    rows = []
    if dipole := facts.get("dipole"):
        parts = ", ".join(f"{part * Bohr / Debye:z.3f}" for part in dipole)
        about = ", about the origin" if facts["settings"]["system"]["charge"] else ""
        rows += [("dipole", f"{math.hypot(*dipole) * Bohr / Debye:.3f} debye: ({parts}){about}")]
    if sides := facts.get("work_functions"):
        first, last = (_energy(side, True) for side in sides)
        name = "abc"[facts["pbc"].index(False)]
        rows += [("work function", f"{first} towards -{name}, and {last} towards +{name}")]
    if "fragments" not in facts:
        return rows
    if max(facts["fragments"]) > 1:
        return [*rows, ("band gap", "not known for fragments; see `stdask plot --kind dos`")]
    tables, where = facts["settings"], ""
    if facts["boundary"] != "open":
        mesh = tables["method"]["kpoints"]
        # Results from before the key "revisions" existed have the gap on their k-points only.
        is_searched = max(mesh) > 1 and "revisions" in facts
        where = f"on {'and between ' * is_searched}its {by(mesh)} k-points"
    return rows + gap_rows(facts, where, bool(tables["system"]["structure"]))


def gap_rows(facts: Mapping[str, Any], where: str, has_atoms: bool) -> Rows:
    """The row on the band gap, if known. `where` names the k-points; without it, HOMO to LUMO."""
    if (gap := facts.get("band_gap")) is None:
        return []
    if not gap:
        cause = f"bands touch or overlap {where}" if where else "the highest level is partly filled"
        return [("band gap", f"none: {cause}")]
    size, direct = (_energy(value, has_atoms) for value in (gap, facts["direct_gap"]))
    if not where:
        is_unbound = has_atoms and facts["valence_edge"] + gap > 0
        remark = ", which is unbound and so depends on the box or the basis" * is_unbound
        return [("band gap", f"{size}, from HOMO to LUMO{remark}")]
    if facts["direct_gap"] < (1 + _SAME_GAP) * gap:
        return [("band gap", f"{size}, direct {where}")]
    return [("band gap", f"{size}, indirect {where}; the least direct one is {direct}")]


def field_rows(facts: Mapping[str, Any], has_spin: bool) -> Rows:
    """A row for each orbital or window of levels, from the attributes of a store of orbitals."""
    rows, has_atoms = [], "formula" in facts
    for name, level in facts["fields"].items():
        if "window" in level:
            low, high = (_energy(end - facts["mu"], has_atoms, "+") for end in level["window"])
            rows += [(name, f"{level['states']:.4g} states, {low} to {high} from mu")]
            continue
        energy, spin = level["energy"], f" of spin {('up', 'down')[level['spin']]}" * has_spin
        place = f"{_energy(energy, has_atoms)}, {_energy(energy - facts['mu'], has_atoms, '+')}"
        rows += [(name, f"{place} from mu; band {level['band']}{spin}, counting from 0")]
    return rows


def _energy(value: float, has_atoms: bool, sign: str = "") -> str:
    return f"{value * Hartree:{sign}.3f} eV" if has_atoms else f"{value:{sign}.5g} Ha"
