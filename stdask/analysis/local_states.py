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

Window = tuple[float, float]

# Of the reach of the reported levels, or 0.5 eV: how far a window goes beyond a band's edge.
_DEPTH = 0.1
# A band begins where it has so many states, or this share of the particles: more than cuts add.
_EDGE_STATES, _EDGE_SHARE = 1.0, 1e-3


def local_states(fixed: FixedPotential, windows: Mapping[str, Window]) -> Contents:
    line, grid = fixed.window.line, fixed.setup.grid
    weights = [partial(_within, line, window) for window in windows.values()]
    ceiling = max(high for _, high in windows.values()) + line.tail
    fields = fixed.weighted_densities(weights, ceiling)
    sums = fixed.runner.run(*(one.map(np.sum).total() for one in fields), keep=fields)
    axes, units = AXES[: grid.dimension], f"bohr^-{grid.dimension}"
    variables, found = {}, {}
    for (name, window), field, total in zip(windows.items(), fields, sums, strict=True):
        variables[name] = Variable(axes, field, units, np.float32)
        found[name] = {"window": list(window), "states": float(total) * grid.point_volume}
    return Contents(variables, {"fields": found})


def edge_windows(fixed: FixedPotential, names: Sequence[LevelName]) -> dict[str, Window]:
    """What stands in for the HOMO and the LUMO of fragments: the top and the bottom of a band.

    They go by the count of states, for the cuts may push μ to either side of a gap.
    """
    dos = fixed.levels(thrifty=all(one.is_filled for one in names)).dos
    particles = fixed.setup.particles
    assert particles
    slack, depth = max(_EDGE_STATES, _EDGE_SHARE * particles), _DEPTH * fixed.window.reach
    below, above = dos.level_at(particles - slack), dos.level_at(particles + slack)
    if dos.counts[-1] < particles + slack and not all(name.is_filled for name in names):
        raise InputError("lumo: there is no empty level within 5 eV of mu; give --window")
    middle = (below + above) / 2
    both = {True: (below - depth, middle), False: (middle, above + depth)}
    return {str(name): both[name.is_filled] for name in names}


def _within(line: Smearing, window: Window, energies: Array) -> Array:
    """With the soft edges of the density of states, so that the two integrals agree."""
    low, high = window
    return np.maximum(line.occupation(energies - high) - line.occupation(energies - low), 0)
