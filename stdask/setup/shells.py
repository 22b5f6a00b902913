"""The default charge and spin of a structure, for an input that does not give them."""

import math

from ase.data import ground_state_magnetic_moments

from stdask.errors import InputError
from stdask.input.settings import Settings
from stdask.pseudopotentials.ions import Ions
from stdask.structures.chemistry import Chemistry
from stdask.system.elements import MAGNETIC
from stdask.system.structure import LEAST_MOMENT, SPIN_KEYS, Structure

# In a nonmetallic cell of at least this many atoms, an odd electron may belong to a defect.
_DEFECT_CELL = 7
# With this many residues or more, an odd electron more often means a wrong charge than a radical.
_PROTEIN = 10


def net_charge(settings: Settings, structure: Structure) -> float:
    """The charge that the input gives, or else the one that the structure states."""
    if not settings.leaves_open("system.charge"):
        return settings.system.charge
    if structure.charge % 1:
        raise InputError(
            f"the structure's charges add up to {structure.charge:+.4g}, which is no whole number; "
            "set system.charge"
        )
    return structure.charge


def check_unstated_charge(settings: Settings, structure: Structure) -> None:
    """Refuse a protein whose charge nobody states, if its hydrogens show that it has one."""
    has_residues = "residue_numbers" in structure.names
    if not (has_residues and settings.leaves_open("system.charge")) or structure.charge:
        return
    if charge := Chemistry.of(structure, 0).charge_by_bonds:
        raise InputError(
            f"the structure states no charge, but its groups and ions add up to {charge:+}; "
            f"set system.charge = {charge}, or what else is right"
        )


def spin_keys(
    settings: Settings, structure: Structure, ions: Ions, has_orbitals: bool
) -> dict[str, object]:
    """The values to set for `system.spin` and `system.magnetization`, by key."""
    system = settings.system
    if system.spin is False:
        return {}
    if structure.moment_fault and system.magnetic_moments is None:
        raise InputError(
            f"the structure's magnetic moments {structure.moment_fault}; give "
            "system.magnetic_moments, or set system.spin = false"
        )
    stated = structure.magnetic_moments
    has_moments = system.magnetic_moments is not None or (
        stated is not None and bool(abs(stated).max() > LEAST_MOMENT)
    )
    if system.magnetization is not None:
        return {"system.spin": True}
    electrons = float(ions.valences.sum()) - net_charge(settings, structure)
    if (unpaired := _stated_unpaired(settings, structure, electrons)) is not None:
        if not (unpaired or has_moments or system.spin):
            return {"system.spin": False}
        # A fractional magnetization is the outcome of an earlier run, so it is left free.
        return {"system.spin": True, "system.magnetization": None if unpaired % 1 else unpaired}
    if system.spin or has_moments:
        return {"system.spin": True}
    return {"system.spin": has_orbitals and _is_open(settings, structure, ions, electrons)}


def states_spin(settings: Settings, structure: Structure) -> bool:
    """Whether the structure states a spin, and the input keeps the charge that it belongs to."""
    return bool(structure.stated_spin) and net_charge(settings, structure) == structure.charge


def _stated_unpaired(settings: Settings, structure: Structure, electrons: float) -> float | None:
    """N↑ − N↓ as the structure states it, or None if it states none or the input overrules it."""
    is_left_free = "magnetization" in settings.system.model_fields_set
    if is_left_free or not (structure.stated_spin and states_spin(settings, structure)):
        return None
    (key, value), copies = structure.stated_spin, math.prod(settings.system.repeat or ())
    if SPIN_KEYS[key] == (0,):
        return value * copies
    if key == "spin" and value % 1 == 0.5:
        return 2 * value * copies
    for unpaired in (value - added for added in SPIN_KEYS[key]):
        if unpaired >= 0 and (electrons / copies - unpaired) % 2 == 0:
            return unpaired * copies
    raise InputError(
        f"the structure has {structure.stated_spin}, which {electrons / copies:g} valence "
        "electrons cannot have; give system.charge, or system.magnetization"
    )


def _is_open(settings: Settings, structure: Structure, ions: Ions, electrons: float) -> bool:
    """Whether the elements or the electron count imply an open shell. A revision finds others."""
    if ions.among(MAGNETIC).any():
        return True
    if electrons % 2 == 1:
        _refuse_odd_protein(settings, structure, electrons)
        return not settings.method.metal and (structure.is_isolated or len(ions) >= _DEFECT_CELL)
    is_neutral_atom = len(ions) == 1 and electrons == ions.valences[0] and structure.is_isolated
    return is_neutral_atom and bool(ground_state_magnetic_moments[structure.numbers[0]])


def _refuse_odd_protein(settings: Settings, structure: Structure, electrons: float) -> None:
    residues = set(structure.names.get("residue_numbers", ()))
    if len(residues) >= _PROTEIN and settings.leaves_open("system.charge"):
        raise InputError(
            f"with a charge of {structure.charge:g}, these residues have an odd number of "
            f"electrons ({electrons:g}); give system.charge, or system.spin = true for a radical"
        )
