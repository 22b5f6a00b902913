"""Whether to cut, into what cores, and what a pass then takes. It follows from the input alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Shape
from stdask.bases.basis import Basis, function_count
from stdask.errors import InputError
from stdask.parallel.layout import Layout, split_evenly
from stdask.solvers.interface import Fermions, PassCost
from stdask.solvers.kohn_sham.atomic_orbitals import cost
from stdask.solvers.kohn_sham.atomic_orbitals.exact import MOST_FUNCTIONS
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.cluster import shell_halos
from stdask.solvers.kohn_sham.filling import particle_count
from stdask.solvers.kohn_sham.matter import is_organic

# In bohr: the edge of a core, and the halos of molecular matter and of all other.
CORE, MOLECULAR_HALO, _HALO = 10.0, 10.0, 14.0
_LEAST_CORE = 4.0
# A cut adds an error, so it must save at least this factor of the time.
_WORTHWHILE = 1.6
# 1 meV and 0.015 eV/Å, and 30 meV and 0.1 eV/Å. workflows/validation/clusters.py measures some.
_MOLECULAR_ERRORS, _OTHER_ERRORS = (3.7e-5, 2.9e-4), (1.1e-3, 1.9e-3)
# Twice the share of the electrons by which the cores' sum errs at the molecular halo. Each further
# bohr about halves it.
_COUNT_ERROR = 4e-4
# Seconds of one core for a pass: for the cube of a cluster's size, and for its square.
_CUBE, _SQUARE = 2e-10, 1.5e-7
# For the square of a cluster's size: the bytes that two passes keep, and those of a running task.
_KEPT, _WORKING = 10, 50
_SPARSE_COPIES = 5
# A box with so much of a halo along each axis holds as much as one with rounded edges.
_ROUNDING = 0.83


class Cuts(NamedTuple):
    """The cores along each axis, and their halo in bohr."""

    counts: Shape
    halo: float

    @classmethod
    def of(cls, fermions: Fermions, edges: Sequence[float] | None, halo: float | None) -> "Cuts":
        """None leaves the cores' edges, or the halo, to be chosen."""
        if edges and min(edges) < _LEAST_CORE:
            raise InputError(f"method.fragment: atomic orbitals need {_LEAST_CORE:g} bohr or more")
        lengths = fermions.grid.spacing * fermions.grid.shape
        counts = np.maximum(np.rint(lengths / (edges or CORE)), 1).astype(int)
        return cls(tuple(counts.tolist()), halo or least_halo(fermions))

    def layout(self, shape: Shape) -> Layout:
        return Layout(tuple(map(split_evenly, shape, self.counts)))

    @property
    def count_error(self) -> float:
        """The share of the electrons that the cuts may add or lose."""
        return max(_COUNT_ERROR / 2 ** max(self.halo - MOLECULAR_HALO, 0), 1e-6)


def chosen_cuts(
    fermions: Fermions,
    bases: Sequence[Basis],
    edges: Sequence[float] | None,
    halo: float | None,
) -> Cuts | None:
    """None keeps the cell whole. Only molecular matter is cut unasked."""
    assert fermions.ions
    cuts = Cuts.of(fermions, edges, halo)
    can_cut = halo != math.inf and max(cuts.counts) > 1
    if can_cut and (edges or (is_molecular(fermions) and _saves_time(fermions, bases, cuts))):
        return cuts
    if (count := function_count(bases, fermions.ions.kinds)) > MOST_FUNCTIONS:
        raise InputError(
            f"method.basis: {count:,} atomic orbitals are over the limit of {MOST_FUNCTIONS:,} "
            f"for a whole cell; take plane waves, or the larger errors of fragment = {CORE:g}"
        )
    return None


def _saves_time(fermions: Fermions, bases: Sequence[Basis], cuts: Cuts) -> bool:
    """Against Γ alone: a small cell's clusters would only stand in for k-points, and worse."""
    whole = cost.pass_cost(fermions, bases, [(0.0, 0.0, 0.0)], 1, 1)
    return _WORTHWHILE * pass_cost(fermions, bases, cuts, 1).task_seconds < whole.task_seconds


def is_molecular(fermions: Fermions) -> bool:
    """Whether it looks like closed shells of water or organic matter, whose cuts err little."""
    return is_organic(fermions) and not (fermions.spin or particle_count(fermions) % 2)


def typical_errors(fermions: Fermions, halo: float) -> tuple[float, float]:
    """What cuts add to the energy per atom, and to a component of a force."""
    if is_molecular(fermions) and halo >= MOLECULAR_HALO:
        return _MOLECULAR_ERRORS
    return _OTHER_ERRORS


def least_halo(fermions: Fermions) -> float:
    return MOLECULAR_HALO if is_molecular(fermions) else _HALO


def pass_cost(fermions: Fermions, bases: Sequence[Basis], cuts: Cuts, cores: int) -> PassCost:
    spins, sizes = 1 + fermions.spin, cluster_sizes(fermions, bases, cuts)
    on_grid, elements = cost.grid_work(fermions, bases)
    seconds = spins * (on_grid + np.sum(_CUBE * sizes**3 + _SQUARE * sizes**2))
    # Fragments differ in size, and a thread takes the next when it is done.
    tasks = max(1, min(cores, int(np.sum(sizes**3) / sizes.max() ** 3)))
    return PassCost(
        tasks=tasks,
        team=1,
        window_points=0,
        halo_overhead=0.0,
        iterations=cost.PASSES,
        task_seconds=float(seconds / tasks),
        task_bytes=_WORKING * float(sizes.max()) ** 2,
        kept_bytes=spins * (_KEPT * float(np.sum(sizes**2)) + _SPARSE_COPIES * 8 * elements),
        smaller="a smaller method.fragment, method.halo or method.basis",
    )


def cluster_sizes(fermions: Fermions, bases: Sequence[Basis], cuts: Cuts) -> Array:
    """About the functions of each, from the numbers of atoms in the cores."""
    from scipy.ndimage import convolve1d

    ions = fermions.ions
    assert ions
    grid, sizes = fermions.grid, np.zeros(cuts.counts)
    places = (ions.sites(grid).coordinates * cuts.counts / grid.shape).astype(int)
    numbers = np.ravel_multi_index(tuple(places.T), cuts.counts, mode="clip")
    edges = grid.plane_spacing * grid.shape / cuts.counts
    for kind, basis in enumerate(bases):
        atoms = np.bincount(numbers[ions.kinds == kind], minlength=sizes.size).reshape(sizes.shape)
        for degree, halo in zip(basis.degrees, shell_halos(basis, cuts.halo), strict=True):
            within = atoms * (2.0 * degree + 1)
            for axis, depth in enumerate(_ROUNDING * halo / edges):
                offsets = np.abs(np.arange(-math.ceil(depth), math.ceil(depth) + 1))
                shares = np.clip(depth + 1 - offsets, 0, 1)
                within = convolve1d(
                    within, shares, axis, mode="wrap" if grid.periodic else "constant"
                )
            sizes += within
    return sizes
