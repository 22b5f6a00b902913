"""Checks of the input that concern open axes: electric fields, charges and the interaction."""

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.settings import InteractionSettings, Settings, SystemSettings
from stdask.setup.shells import net_charge
from stdask.system.boundary import PARTLY_OPEN, axis_names, boundary_name, open_projector
from stdask.system.structure import Structure

# The share of an electric field that may lie along periodic axes, from rounding of it or the cell.
_ROUNDING = 1e-4


def electric_field(system: SystemSettings, structure: Structure) -> Array | None:
    """The uniform electric field, which must lie along open axes, or None if there is none."""
    if not (given := np.array(system.electric_field or 0.0)).any():
        return None
    if all(structure.pbc):
        raise InputError(
            "system.electric_field: a periodic cell cannot hold a uniform field; set "
            'system.boundary to "slab", "wire" or "open"'
        )
    field = given @ open_projector(structure.cell, structure.pbc)
    if np.linalg.norm(field - given) > _ROUNDING * np.linalg.norm(given):
        raise InputError(
            "system.electric_field: must be at right angles to the periodic axes, here "
            f"{axis_names(structure.pbc)}; its entries are along x, y and z"
        )
    return field


def is_lone_ion(settings: Settings, structure: Structure) -> bool:
    """Whether a charged structure is periodic only because its file has a cell.

    A charge feels its images however far they are, so no such cell may stand in for vacuum.
    """
    is_periodic_by_default = settings.system.boundary is None and all(structure.pbc)
    if not (is_periodic_by_default and net_charge(settings, structure) and structure.vacuum_axes):
        return False
    if not structure.is_isolated:
        names = axis_names(axis in structure.vacuum_axes for axis in range(3))
        raise InputError(
            f"the energy of this charged cell grows without limit with its vacuum along {names}; "
            'add counter-ions, or set system.boundary = "periodic" to have a uniform background'
        )
    return True


def check_charge(charge: float, structure: Structure) -> None:
    if charge and (boundary := boundary_name(structure.pbc)) in PARTLY_OPEN:
        raise InputError(
            f"system: a charged {boundary} has an infinite energy; add counter-ions, or take "
            'boundary = "periodic", which has a uniform background'
        )


def check_interaction(settings: InteractionSettings, structure: Structure) -> None:
    """Refuse a slab or a wire without the plain Coulomb repulsion, which alone keeps it neutral."""
    boundary = boundary_name(structure.pbc)
    if boundary in PARTLY_OPEN and (not settings.is_coulomb or settings.direct is False):
        raise InputError(
            f"interaction: a {boundary} needs the plain Coulomb interaction, with its direct term"
        )
