"""The try of antiparallel moments on the ends of broken bonds: their signs, and the solution."""

from dataclasses import replace

import numpy as np
from ase.data import covalent_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.low_spin import solved_roughly
from stdask.job.start import normalised
from stdask.scf.state import Iteration, State
from stdask.setup.setup import Setup
from stdask.system.structure import Structure
from stdask.terms.atom_sums import free_atoms
from stdask.terms.parts import Density

# Assumed: two moments feel each other up to this many ångström beyond the length of their bond.
_REACH = 4.0
# A try ends after so many iterations. Stretched O₂ takes 30, since its open shells turn.
_MOST_ITERATIONS = 60


def alternating_signs(structure: Structure, is_end: Array, moments: Array) -> Array:
    """A sign for each atom that is an end or has one of the present `moments`, and else zero.

    These atoms are joined by the shortest possible links. Across a link to an end the sign turns,
    and across others it does as the `moments` do. Each linked group keeps most of its `moments`.
    """
    from ase.neighborlist import primitive_neighbor_list
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    signs, atoms = np.zeros(len(moments)), np.flatnonzero(is_end | (moments != 0))
    if not len(atoms):
        return signs
    cell, positions = Bohr * structure.cell, Bohr * (structure.positions[atoms] - structure.origin)
    radii = covalent_radii[structure.numbers[atoms]] + _REACH / 2
    first, second, lengths = primitive_neighbor_list("ijd", structure.pbc, cell, positions, radii)
    distances = np.full((len(atoms),) * 2, np.inf)
    np.minimum.at(distances, (first, second), lengths)  # The nearest periodic image counts.
    links = minimum_spanning_tree(distances)
    for root, atom in enumerate(atoms):
        if signs[atom]:
            continue
        order, parents = breadth_first_order(links, root, directed=False)
        group, signs[atom] = atoms[order], 1
        for child, parent in zip(group[1:], atoms[parents[order[1:]]], strict=True):
            turns = is_end[child] or is_end[parent] or moments[child] * moments[parent] < 0
            signs[child] = -signs[parent] if turns else signs[parent]
        if signs[group] @ moments[group] < 0:
            signs[group] *= -1
    return signs


def solved_with_new_moments(
    calculation: Calculation, density: Density, present: Array, low_setup: Setup
) -> Iteration:
    """The rough solution from `density`, once its `present` moments are those of `low_setup`.

    It keeps the grid, the k-points and the cuts, so that its energy can be compared.
    """
    setup, layout, executor = calculation.setup, calculation.layout, calculation.executor
    wanted = low_setup.moments
    assert setup.ions and wanted is not None
    atoms = free_atoms(setup.ions, setup.grid, layout)
    # A moment that must turn keeps its shape, for its electron stays in the same orbital.
    turns = np.where(wanted * present < 0, -1.0, 1.0)
    spin = atoms.field((wanted - turns * present) / setup.ions.valences)
    if density.spin:
        spin = spin.map(_plus_turned, density.spin, atoms.field(turns))
    fermions = replace(setup.fermions, spin=True, moments=wanted)
    setup = replace(setup, fermions=fermions, moments=wanted)
    start = State(normalised(Density.of(density.total, spin), setup, executor))
    trial = Calculation.of(setup, layout, executor, calculation.advance)
    return solved_roughly(trial, start, _MOST_ITERATIONS)


def _plus_turned(seed: Array, spin: Array, turns: Array) -> Array:
    return seed + np.where(turns < 0, -spin, spin)
