"""The local density of states, summed over a window of energy: Σ |ψ|² of the levels within it."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from stdask.analysis.level_names import LevelName
from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.fixed_potential import FixedPotential
from stdask.orbitals.occupations import Smearing
from stdask.storage.result import Contents
from stdask.storage.stores import AXES, Variable

EnergyRange = tuple[float, float]

# How deep a window goes into a band, as a share of `LevelWindow.reach`: 0.5 eV among atoms.
_DEPTH = 0.1
# A band's edge is taken this many states into it, or this share of the particles if that is more,
# so that the few states that cuts add in a gap do not count.
_EDGE_STATES, _EDGE_SHARE = 1.0, 1e-3


def local_states(fixed: FixedPotential, windows: Mapping[str, EnergyRange]) -> Contents:
    line, grid = fixed.window.line, fixed.setup.grid
    weights = [partial(_within, line, window) for window in windows.values()]
    ceiling = max(high for _, high in windows.values()) + line.tail
    fields = fixed.weighted_densities(weights, ceiling)
    sums = fixed.runner.run(*(field.map(np.sum).total() for field in fields), keep=fields)
    axes, units = AXES[: grid.dimension], f"bohr^-{grid.dimension}"
    variables, descriptions = {}, {}
    for (name, window), field, total in zip(windows.items(), fields, sums, strict=True):
        variables[name] = Variable(axes, field, units, np.float32)
        descriptions[name] = {"window": list(window), "states": float(total) * grid.point_volume}
    return Contents(variables, {"fields": descriptions})


def edge_windows(fixed: FixedPotential, names: Sequence[LevelName]) -> dict[str, EnergyRange]:
    """The energy ranges that stand in for the HOMO and the LUMO of a cell cut into fragments.

    The band edges are found by counting states, since cuts may push μ to either side of a gap.
    """
    dos = fixed.levels(thrifty=all(name.is_filled for name in names)).dos
    particles = fixed.setup.particles
    assert particles
    slack, depth = max(_EDGE_STATES, _EDGE_SHARE * particles), _DEPTH * fixed.window.reach
    below, above = dos.level_at(particles - slack), dos.level_at(particles + slack)
    if dos.counts[-1] < particles + slack and not all(name.is_filled for name in names):
        raise InputError("lumo: there is no empty level within 5 eV of mu; give --window")
    middle = (below + above) / 2
    filled, empty = (below - depth, middle), (middle, above + depth)
    return {str(name): filled if name.is_filled else empty for name in names}


def _within(line: Smearing, window: EnergyRange, energies: Array) -> Array:
    """Each level's weight in the window, with edges as soft as the density of states' lines."""
    low, high = window
    return np.maximum(line.occupation(energies - high) - line.occupation(energies - low), 0)
