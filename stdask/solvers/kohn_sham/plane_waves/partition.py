"""Which axes are cut, and into what cores and boxes. This follows from the input alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from stdask.arrays import Shape
from stdask.errors import InputError
from stdask.orbitals.occupations import Smearing
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.cuts.axes import cut_choices
from stdask.solvers.kohn_sham.cuts.geometry import Cut
from stdask.solvers.kohn_sham.cuts.surfaces import ROUGH_CUTS, Surfaces
from stdask.solvers.kohn_sham.plane_waves.cost import task_sizes
from stdask.solvers.kohn_sham.timing import PLANE_WAVE_POWER, WORTH_BOXES

# The least automatic halo in bohr: in general, and for molecular matter of light elements.
# workflows/validation/fragments.py measures the errors that they leave.
_HALO, _LIGHT_HALO = 7.0, 5.0
_LIGHT_ELEMENTS = ("H", "He", "B", "C", "N", "O", "F", "Ne")
# The least halo of a model by its dimension, in units of the inverse Fermi wave number.
_HALO_PHASE = {1: 160.0, 2: 30.0, 3: 10.0}
# One task should fit into any node or laptop, unless that takes more time and more memory in all.
_LARGEST_TASK_BYTES = 6e9


class _Cost(NamedTuple):
    """The time and memory of an iteration with one choice of cuts."""

    task_bytes: float
    seconds: float
    memory: float


def least_halo(fermions: Fermions) -> float:
    if not fermions.ions:
        return _HALO_PHASE[fermions.grid.dimension] / fermions.wave_number
    light = all(species.symbol in _LIGHT_ELEMENTS for species in fermions.ions.species)
    return _LIGHT_HALO if light else _HALO


def choose_cuts(
    fermions: Fermions,
    cutoff: float,
    smearing: Smearing,
    mesh: Shape,
    cores: Sequence[float] | None,
    halo: float | None,
) -> tuple[Cut, ...]:
    """The cheapest cuts. The edges `cores` and the `halo` are in bohr, and chosen if None."""
    if halo == math.inf:
        return tuple(Cut(1, points) for points in fermions.grid.shape)
    surfaces = Surfaces(fermions, least_halo(fermions))
    options = cut_choices(fermions, cores, halo, least_halo(fermions), PLANE_WAVE_POWER)
    choices = map(surfaces.cleared, options)
    if cores:
        [given] = choices
        if not halo and surfaces.are_rough(given):
            raise InputError(f"method.fragment: {ROUGH_CUTS}")
        return given

    def cost(choice: tuple[Cut, ...]) -> _Cost:
        is_cut = [cut.count > 1 for cut in choice]
        kpoints = math.prod(1 if cut else count for cut, count in zip(is_cut, mesh, strict=True))
        is_real = kpoints == 1 and not any(is_cut)
        size, largest = task_sizes(fermions, cutoff, smearing, choice, is_real)
        distinct = kpoints if any(is_cut) else math.ceil(kpoints / 2)
        tasks = math.prod(cut.count for cut in choice) * distinct
        return _Cost(
            max(largest.working_bytes, _LARGEST_TASK_BYTES),
            tasks * size.seconds * WORTH_BOXES ** sum(is_cut),
            largest.working_bytes + size.kept_bytes(tasks),
        )

    costs = {choice: cost(choice) for choice in choices if halo or not surfaces.are_rough(choice)}

    def is_beaten(choice: tuple[Cut, ...]) -> bool:
        _, seconds, memory = costs[choice]
        return any(rival.seconds < seconds and rival.memory < memory for rival in costs.values())

    sensible = (choice for choice in costs if not is_beaten(choice))
    return min(sensible, key=lambda choice: costs[choice][:2])
