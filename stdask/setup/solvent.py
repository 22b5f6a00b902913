"""The solvent of an input: its radii, and what it needs of the box, the grid and the other keys."""

import math

import numpy as np

from stdask.errors import InputError
from stdask.input.settings import Settings
from stdask.pseudopotentials.ions import Ions
from stdask.setup.setup import Setup
from stdask.structures.boxes import room_in
from stdask.structures.checks import atom_name
from stdask.structures.chemistry import Chemistry
from stdask.system.structure import Structure
from stdask.terms.solvent.model import EDGE, SOFTNESS, Solvent
from stdask.terms.solvent.radii import chosen_radii

# A sphere whose radius has fewer grid steps than this misses its Born energy by over 1%.
_LEAST_STEPS = 5.3
# A sphere's least radius, in widths of its soft edge. A smaller one has solvent at its centre.
_LEAST_RADIUS = 3.2


def resolve_solvent(settings: Settings, structure: Structure, ions: Ions, charge: float) -> Solvent:
    """The solvent, with radii for this structure and net charge. Unsuitable input is refused."""
    system, interaction = settings.system, settings.interaction
    assert interaction.solvent
    if not interaction.is_coulomb or interaction.direct is False:
        raise InputError(
            "interaction.solvent: needs the plain Coulomb interaction, with its direct term"
        )
    if any(system.electric_field or ()):
        raise InputError(
            "interaction.solvent: cannot go with system.electric_field, which the solvent would "
            "screen far beyond the box"
        )
    if charge and all(structure.pbc):
        raise InputError(
            "interaction.solvent: a charged periodic cell has a background, which the solvent "
            'would polarise; set system.boundary = "open", or add counter-ions'
        )
    for symbol, radius in interaction.solvent_radii.items():
        if radius < (least := _LEAST_RADIUS * SOFTNESS):
            raise InputError(
                f"interaction.solvent_radii.{symbol}: must be at least {least:g} bohr, not "
                f'{radius:.3g}; a unit is written as in "2 angstrom"'
            )
    solvent = Solvent.of(interaction.solvent, interaction.solvent_radii)
    solvent = solvent.around(structure, ions, charge)
    if all(structure.pbc):
        return solvent
    needed, room = solvent.room(ions), room_in(structure)
    if (needed > room).any():
        name = atom_name(structure.numbers, int(np.argmax(needed - room)))
        raise InputError(
            f"interaction.solvent: the cavity of {name} reaches the edge of the open box; set "
            f"system.vacuum to {math.ceil(needed.max())} or more"
        )
    return solvent


def vacuum_for_cavity(settings: Settings, structure: Structure, charge: float) -> float:
    """The vacuum, in bohr, that an open box needs to hold the largest sphere of default radius."""
    if not settings.interaction.solvent:
        return 0.0
    chemistry = Chemistry.of(structure, charge)
    is_given = chemistry.among(" ".join(settings.interaction.solvent_radii))
    largest = np.nanmax(chosen_radii(chemistry)[~is_given], initial=0.0)
    return float(math.ceil(largest + EDGE))


def solvent_doubts(setup: Setup) -> list[str]:
    if not (setup.ions and (solvent := setup.interaction.solvent)):
        return []
    widest = solvent.radii(setup.ions).min() / _LEAST_STEPS
    if setup.grid.spacing.max() <= widest:
        return []
    return [
        "the grid is too coarse for the solvent's cavity, whose energy may err by several "
        f"percent; set grid.spacing to {math.floor(100 * widest) / 100} or less"
    ]
