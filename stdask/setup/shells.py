"""Signs that the electrons are not the closed, neutral shell that an input gives by default."""

from collections.abc import Mapping

from ase.data import ground_state_magnetic_moments

from stdask.input.settings import SystemSettings
from stdask.pseudopotentials.ions import Ions
from stdask.setup.setup import Setup
from stdask.setup.spin import MAGNETIC_ELEMENTS
from stdask.system.elements import NONMETALS
from stdask.system.structure import LEAST_MOMENT, Structure

_REMEDY = "set system.spin = true, or spin = false if that is meant"
# From so many atoms on, the levels of a simple metal lie closer than any smearing.
_METAL_PARTICLE = 10
# From so many on, an odd electron among nonmetals is that of a defect, and not of a band.
_DEFECT_CELL = 16
# −TS over the smearing: that of three quarters of an orbital, half filled. More smearing than the
# second value, in hartree, spreads a closed shell as much.
_OPEN_ENTROPY, _MOST_SMEARING = 0.4, 0.03


def shell_doubts(setup: Setup, has_orbitals: bool) -> list[str]:
    """What the input and its structure show."""
    system, structure, ions = setup.settings.system, setup.structure, setup.ions
    assert structure and ions and setup.particles
    found = []
    if structure.charge and "charge" not in system.model_fields_set:
        found.append(
            f"the structure has a net charge of {structure.charge:+.4g}, but the run is neutral; "
            f"set system.charge = {structure.charge:.4g}, or charge = 0 if that is meant"
        )
    if system.spin:
        return found + _unused_with_spin(system, structure)
    if "spin" not in system.model_fields_set:
        cause = _stated_spin(structure)
        if has_orbitals and not cause:
            cause = _unpaired(structure, ions, setup.particles, system.charge)
        found += [f"{cause}, but the run has no spin; {_REMEDY}"] if cause else []
    return found


def open_level_doubts(setup: Setup, diagnostics: Mapping[str, float]) -> list[str]:
    """What only the orbitals show, as for O₂."""
    structure, ions, width = setup.structure, setup.ions, setup.settings.method.smearing
    is_settled = "spin" in setup.settings.system.model_fields_set
    if not (structure and ions) or is_settled or any(_REMEDY in one for one in setup.doubts):
        return []
    entropy = -diagnostics.get("entropy_term", 0.0)
    is_open = 0 < width <= _MOST_SMEARING and entropy > _OPEN_ENTROPY * width
    if not (is_open and _is_molecule(structure, ions)):
        return []
    return [f"the highest level is partly filled, but the run has no spin; {_REMEDY}"]


def _unused_with_spin(system: SystemSettings, structure: Structure) -> list[str]:
    found = []
    if structure.moment_fault and system.magnetic_moments is None:
        found.append(
            f"the structure's magnetic moments {structure.moment_fault}, and are not used; "
            "set system.magnetic_moments"
        )
    if structure.open_shell and system.magnetization is None:
        found.append(
            f"the structure has {structure.open_shell}, but the run's magnetization is free; "
            "system.magnetization fixes it"
        )
    return found


def _stated_spin(structure: Structure) -> str:
    moments = structure.magnetic_moments
    if structure.moment_fault or (moments is not None and abs(moments).max() > LEAST_MOMENT):
        return "the structure has magnetic moments"
    return structure.open_shell and f"the structure has {structure.open_shell}"


def _unpaired(structure: Structure, ions: Ions, electrons: float, charge: float) -> str:
    if electrons % 2 == 1:
        is_defect = len(ions) >= _DEFECT_CELL and ions.among(NONMETALS).mean() >= 0.5
        if is_defect or _is_molecule(structure, ions):
            return f"the number of electrons is odd ({electrons:g})"
    unpaired = ground_state_magnetic_moments[structure.numbers[0]]
    if len(ions) == 1 and unpaired and not charge and structure.is_isolated:
        return f"a lone {structure.formula} atom has {unpaired:g} unpaired electrons"
    return ""


def _is_molecule(structure: Structure, ions: Ions) -> bool:
    is_simple_metal = not ions.among({*NONMETALS, *MAGNETIC_ELEMENTS}).any()
    return not (is_simple_metal and len(ions) >= _METAL_PARTICLE) and structure.is_isolated
