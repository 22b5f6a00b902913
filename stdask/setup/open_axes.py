"""What the input may ask for along open axes, and what it may not."""

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.settings import InteractionSettings, SystemSettings
from stdask.system.boundary import PARTLY_OPEN, axis_names, boundary_name, open_projector
from stdask.system.structure import Structure

# Of the field: what the rounding of a rotated cell, or of the input, leaves along periodic axes.
_ROUNDING = 1e-4


def electric_field(system: SystemSettings, structure: Structure) -> Array | None:
    """None if there is no field."""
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


def check_interaction(settings: InteractionSettings, structure: Structure) -> None:
    """Only electrons that repel as the ions attract leave a slab or a wire neutral."""
    boundary = boundary_name(structure.pbc)
    if boundary in PARTLY_OPEN and (not settings.is_coulomb or settings.direct is False):
        raise InputError(
            f"interaction: a {boundary} needs the plain Coulomb interaction, with its direct term"
        )
