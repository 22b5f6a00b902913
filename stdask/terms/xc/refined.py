"""The xc term on a finer grid than the density's, which its short waves would alias on.

That grid is never stored: a chunk goes through it block by block, and leaves out the vacuum.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, chain, pairwise, product
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field, Node, Own
from stdask.parallel.layout import Layout, split_evenly
from stdask.parallel.lazy import Lazy
from stdask.parallel.threads import in_blocks
from stdask.parallel.tiles import Windows
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, Sites
from stdask.terms import Derivatives, Term, dilation_stress
from stdask.terms.parts import Density, Potential
from stdask.terms.xc import gradient
from stdask.terms.xc.core_correction import LayerCores, Patch, partial_cores
from stdask.terms.xc.interpolation import REACH, Interpolation, interpolated, transposed
from stdask.terms.xc.semilocal import Semilocal, gradient_stress, pointwise

# A block's edge, in fine points. A longer one multiplies more zeros; a shorter has more halo.
_EDGE = 52
# A block below this share of the density's floor is skipped: its potential is under 1e-7 hartree.
_VACUUM = 1e-2


class _Sums(NamedTuple):
    """One block's share of the term. `on_cores` and `stress` are set only for `derivatives`."""

    energy: float
    place: Region
    potentials: list[Array]
    """The potential of each spin, on the coarse points at `place`."""
    on_cores: Sequence[Patch] = ()
    stress: Array = np.zeros((3, 3))


@dataclass(frozen=True, eq=False)
class Refined(Term):
    """E = ∫ e(I n + n_core) and V = Iᵀ δE/δ(I n), for an interpolation I that no strain changes."""

    term: Semilocal
    """The xc term on the finer grid."""
    grid: Grid
    cores: tuple[Field, Lazy] | None
    """Each chunk's `Sites` with a partial core charge, and their `Profiles`."""
    dtype: np.dtype
    """The precision of the interpolation."""
    name: str = "xc"

    @classmethod
    def of(
        cls, term: Semilocal, ions: Ions, grid: Grid, layout: Layout, dtype: np.dtype
    ) -> "Refined":
        edges = zip(layout.edges, grid.shape, term.grid.shape, strict=True)
        fine = Layout(tuple(tuple(np.diff(_finer(*axis)).tolist()) for axis in edges))
        cores = partial_cores(ions, term.grid, fine)
        margin = gradient.REACH * term.grid.spacing.max()
        return cls(term, grid, (cores.sites(margin), cores.profiles()) if cores else None, dtype)

    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        sums, potential = self._sums(density, with_derivatives=False)
        return sums[0].total(), potential

    def derivatives(self, density: Density) -> Derivatives:
        sums, potential = self._sums(density, with_derivatives=True)
        stress = dilation_stress(sums[0].total(), potential, density, self.grid)
        return Derivatives(potential, sums[1].blocks, [*stress, sums[2].total()])

    @property
    def constants(self) -> list[Node]:
        return [*(self.cores or ())]

    def _sums(self, density: Density, with_derivatives: bool) -> tuple[Field, Potential]:
        layout = density.layout
        windows = Windows.of(layout, lambda _, part: slice(part.start - REACH, part.stop + REACH))
        spins = [spin.map(np.asarray, self.dtype) for spin in density.by_spin()]
        spins = [spin.windows(windows) for spin in spins]
        cores = [*(self.cores or ())]
        arguments = (spins, Own.REGION, cores, self.term, self.grid, with_derivatives, Own.THREADS)
        sums = Field(layout, _of_chunk, *arguments)
        potentials = (sums[3 + spin].added_into(layout, windows) for spin in range(len(spins)))
        return sums, Potential.of_spins(tuple(potentials))


def _finer(edges: list[int], coarse: int, fine: int) -> list[int]:
    return [-(-edge * fine // coarse) for edge in edges]


def _of_chunk(
    spins: list[Array],
    region: Region,
    cores: tuple[Sites, Profiles],
    term: Semilocal,
    grid: Grid,
    with_derivatives: bool,
    threads: int,
) -> tuple[object, ...]:
    """The energy, the atoms with their forces, the stress, and each spin's potential."""

    def of_batch(layer: list[Region], near: LayerCores | None, batch: slice) -> list[_Sums | None]:
        arguments = spins, region, near, term, grid, with_derivatives
        return [_of_block(block, *arguments) for block in layer[batch]]

    energy, potentials, stress = 0.0, [np.zeros_like(spin) for spin in spins], np.zeros((3, 3))
    atoms, forces = [np.zeros(0, int)], [np.zeros((0, 3))]
    for layer in _layers(region, grid, term.grid):
        near = LayerCores.on(layer, *cores, term.grid, spins) if cores else None
        batches = in_blocks(partial(of_batch, layer, near), len(layer), 1, threads)
        shares = list(filter(None, chain.from_iterable(batches)))
        for sums in shares:
            energy, stress = energy + sums.energy, stress + sums.stress
            for potential, values in zip(potentials, sums.potentials, strict=True):
                potential[sums.place] += values * (grid.size / term.grid.size)
        if near and with_derivatives:
            on_sites, of_cores = near.derivatives(part for sums in shares for part in sums.on_cores)
            atoms.append(near.sites.atoms)
            forces.append(on_sites)
            stress += of_cores
    return energy, (np.concatenate(atoms), np.vstack(forces)), stress, *potentials


def _layers(region: Region, grid: Grid, fine: Grid) -> Iterator[list[Region]]:
    """A chunk's fine points in blocks, as a list of blocks for each slab along the first axis."""
    axes = []
    for part, *counts in zip(region, grid.shape, fine.shape, strict=True):
        start, stop = _finer([part.start, part.stop], *counts)
        lengths = split_evenly(stop - start, math.ceil((stop - start) / _EDGE))
        axes.append([slice(*ends) for ends in pairwise(accumulate(lengths, initial=start))])
    return (list(product([first], *axes[1:])) for first in axes[0])


def _of_block(
    block: Region,
    spins: list[Array],
    region: Region,
    cores: LayerCores | None,
    term: Semilocal,
    grid: Grid,
    with_derivatives: bool,
) -> _Sums | None:
    """The sums over a block of fine points in the chunk at `region`, or None in vacuum."""
    sizes = zip(block, term.grid.shape, grid.shape, strict=True)
    axes = [
        Interpolation.onto(part.start, part.stop, *both, spins[0].dtype) for part, *both in sizes
    ]
    place = tuple(
        slice(axis.sources.start - part.start + REACH, axis.sources.stop - part.start + REACH)
        for axis, part in zip(axes, region, strict=True)
    )
    windows, inner = [spin[place] for spin in spins], (slice(REACH - 1, 1 - REACH),) * 3
    is_empty = max(window[inner].max() for window in windows) < _VACUUM * term.floor
    if is_empty and not (cores and cores.reach(block)):
        return None

    count, is_gga = len(spins), term.functional.needs_gradient
    values, slopes = zip(*(interpolated(window, axes, is_gga) for window in windows), strict=True)
    gradients = [slope for slope in slopes if slope is not None]
    if cores:
        cores.add_to(block, values, gradients)
    energy, *parts = pointwise(list(values), gradients, term, values[0].dtype)
    by_value, fluxes = parts[:count], parts[count:]
    potentials = [
        transposed(by_value[n], fluxes[n] if is_gga else None, axes) for n in range(count)
    ]
    if not with_derivatives:
        return _Sums(energy, place, potentials)
    pairs = zip(gradients, fluxes, strict=True)
    stress = sum((gradient_stress(*pair, term.grid) for pair in pairs), np.zeros((3, 3)))
    on_cores = cores.potential(block, by_value, fluxes) if cores else []
    return _Sums(energy, place, potentials, on_cores, stress)
