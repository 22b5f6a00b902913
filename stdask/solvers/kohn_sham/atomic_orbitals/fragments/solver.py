"""From a potential to its density, core by core. Only neighbours' blocks of the matrices travel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Components, Field, Own, scaled_to
from stdask.parallel.halo import neighbours
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, fold, total
from stdask.solvers.interface import Fermions, Solution, Solver
from stdask.solvers.kohn_sham.atomic_orbitals.blocks import EDGE
from stdask.solvers.kohn_sham.atomic_orbitals.exact import Weighting
from stdask.solvers.kohn_sham.atomic_orbitals.fragments import forces, tasks
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.cluster import (
    Fragment,
    Shared,
    own_integrals,
)
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.histogram import (
    BINS_PER_WIDTH,
    LevelHistogram,
)
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import BUFFER, LevelRequest
from stdask.solvers.kohn_sham.atomic_orbitals.integrals import tables_of
from stdask.solvers.kohn_sham.atomic_orbitals.pairs import Centres
from stdask.solvers.kohn_sham.atomic_orbitals.solver import LEAST_STATES, shapes_for
from stdask.solvers.kohn_sham.filling import (
    chemical_potentials,
    mean_mu,
    spin_counts,
    wide_edge,
)
from stdask.terms.nearby import nearby_sites
from stdask.terms.spin import sum_and_difference

# What perturbation theory may leave in the density: a share of the last residual, down to a floor.
_RESIDUAL_SHARE, _LEAST_ERROR = 0.05, 3e-5
# After a larger residual it is not worth a try.
_ROUGH_RESIDUAL = 0.05
# Of a pass, for its progress bar: the matrix, the levels and the density.
_MATRIX, _LEVELS, _DENSITY = 0.15, 0.7, 0.15


@dataclass(frozen=True, eq=False)
class Pass:
    """What the next pass and the forces need of the last. All sequences are by spin."""

    fragments: Field
    potentials: Components
    potential_rows: Sequence[Field]
    levels: Sequence[Field]
    mus: Array
    shapes: Lazy

    def as_json(self) -> dict[str, Any]:
        return {}


class FragmentSolver(Solver):
    """For one position of the atoms. Its fields have a block for each of the `cores`."""

    def __init__(
        self,
        fermions: Fermions,
        bases: tuple[Basis, ...],
        smearing: Smearing,
        cores: Layout,
        halo: float,
        count_error: float,
        runner: Runner,
        advance: Advance | None,
    ) -> None:
        """`count_error` is the share of the electrons that the cuts may add or lose."""
        ions = fermions.ions
        assert ions
        self._fermions, self._bases, self._smearing, self._cores = fermions, bases, smearing, cores
        self._count_error, self._runner, self._advance = count_error, runner, advance
        grid, tables = fermions.grid, tables_of(bases, ions.species)
        reach = 2 * tables.orbitals.radii.max() + tables.projectors.radii.max()
        centres = Centres.of(ions, grid, reach + EDGE * grid.spacing.sum())
        valences = np.array([one.valence for one in ions.species])
        shared = Shared(centres, bases, tables, valences, halo)
        self._radius, self._reach = shared.radius, shared.cluster_reach
        self._shared = Lazy.holding(shared)
        self._sites = nearby_sites(ions, grid, cores, shared.site_reach)
        self._own = self._sites.map(own_integrals, Own.REGION, self._shared)
        self._fixed = self._around(self._own.map(tasks.fixed_rows), self._reach)
        self._fragments: Field | None = None

    def solve(
        self, potential: Components, state: Any, tolerance: float, residual: float
    ) -> Solution:
        fermions, smearing, layout = self._fermions, self._smearing, potential[0].layout
        shapes = shapes_for(self._bases, tolerance)
        if self._fragments is None:
            self._fragments = self._sites.map(Fragment.of, Own.REGION, self._shared, shapes)
            self._runner.run(keep=[self._fragments, self._own, self._fixed])
        fragments, by_spin = self._fragments, sum_and_difference(potential)
        pieces = (fragments.map(tasks.potential_piece, one, shapes) for one in by_spin)
        rows = [
            self._own.map(tasks.potential_rows, self._around(one, self._radius)) for one in pieces
        ]
        self._runner.run(keep=rows)
        self._done(_MATRIX)

        last = state if isinstance(state, Pass) and state.fragments is fragments else None
        levels, histograms, mus = self._filled(fragments, rows, last, residual)

        def sums(weighting: Weighting) -> Array:
            pairs = zip(histograms, mus, strict=True)
            return np.array(
                [
                    one.weights @ self._filling(weighting, mu)(self._energies(one))
                    for one, mu in pairs
                ]
            )

        def fields(weighting: Weighting, least: float = 0.0) -> Components:
            fillings = (self._filling(weighting, mu) for mu in mus)
            return tuple(
                fragments.map(tasks.density, Own.REGION, *pair, shapes, least)
                for pair in zip(levels, fillings, strict=True)
            )

        found = sums(smearing.occupation)
        counts = spin_counts(fermions.filling, found)
        pairs = zip(fields(smearing.occupation), counts / fermions.grid.point_volume, strict=True)
        scaled = (scaled_to((one.regroup(layout),), count)[0] for one, count in pairs)
        density = sum_and_difference(tuple(scaled))
        states = fields(wide_edge(smearing, fermions).delta, LEAST_STATES)
        ldos = states[0].map(_single_sum, [*states[1:]]).regroup(layout)
        ridges = (
            fragments.map(
                tasks.ridge_energy, self._shared, one, self._filling(smearing.occupation, mu)
            )
            for one, mu in zip(levels, mus, strict=True)
        )
        [ridge] = self._runner.run(total([one.total() for one in ridges]), keep=[*density, ldos])
        self._done(_DENSITY)
        return Solution(
            density,
            ldos,
            mu=mean_mu(mus, counts),
            particles=float(counts.sum()),
            energy=float(sums(smearing.grand_potential).sum() + counts @ mus),
            state=Pass(fragments, by_spin, rows, levels, mus, shapes),
            settled=True,
            diagnostics={
                "bands": max(one.most_levels for one in histograms),
                "diagonalised": sum(one.diagonalised for one in histograms),
                "entropy_term": float(sums(smearing.entropy_term).sum()),
                "fermi_dos": float(sums(smearing.delta).sum()),
                "missed_charge": float(counts.sum() - found.sum()),
                "ridge_energy": ridge,
            },
        )

    def forces(self, state: Pass) -> tuple[Sequence[Lazy], Lazy]:
        parts, fragments = [], state.fragments
        by_spin = (state.potentials, state.potential_rows, state.levels, state.mus)
        for potential, rows, levels, mu in zip(*by_spin, strict=True):
            filling = self._filling(self._smearing.occupation, mu)
            both = fragments.map(
                forces.of_tables, self._own, self._shared, self._fixed, rows, levels, filling
            )
            around = self._around(both[1], self._radius)
            parts += [both[0], fragments.map(forces.of_grid, potential, around, state.shapes)]
        plus = forces.AtomForces.plus
        summed = fold(plus, [one.fold(plus) for one in parts])
        return [summed[:2]], Lazy(np.divide, summed[2], self._fermions.grid.volume)

    def _filled(
        self, fragments: Field, rows: Sequence[Field], last: Pass | None, residual: float
    ) -> tuple[list[Field], list[LevelHistogram], Array]:
        """By spin: the clusters' levels, their sum, and μ."""
        fermions, smearing, runner = self._fermions, self._smearing, self._runner
        earlier: Sequence[Field | None] = [None] * len(rows)
        ceiling = None
        if last and residual < _ROUGH_RESIDUAL:
            earlier, ceiling = last.levels, last.mus.max() + smearing.tail + BUFFER
        error, share = max(_RESIDUAL_SHARE * residual, _LEAST_ERROR), _LEVELS
        while True:
            done = (
                partial(self._done, share / len(rows) / len(self._cores))
                if runner.in_process
                else None
            )
            levels = [
                fragments.map(
                    tasks.levels,
                    self._shared,
                    self._fixed,
                    self._around(one, self._reach),
                    before,
                    LevelRequest(ceiling, error),
                    done,
                )
                for one, before in zip(rows, earlier, strict=True)
            ]
            step = smearing.width / BINS_PER_WIDTH
            totals = (one.map(LevelHistogram.of, step).total() for one in levels)
            histograms = list(runner.run(*totals, keep=levels, advance=partial(self._done, share)))
            channels = [
                (spin, self._energies(one), 2 / len(rows) * one.weights)
                for spin, one in enumerate(histograms)
            ]
            mus = np.array(
                chemical_potentials(fermions.filling, smearing, channels, self._count_error)
            )[: len(rows)]
            needed = mus.max() + smearing.tail
            if min(one.top for one in histograms) > needed + BUFFER / 2:
                return levels, histograms, mus
            earlier, ceiling, share = levels, needed + BUFFER, 0.0

    def _around(self, field: Field, reach: float) -> Field:
        """For each core, a list of what the cores within `reach` have."""
        tiles = neighbours(field, self._cores, self._fermions.grid, reach)
        return Field(self._cores, tasks.present, tiles)

    def _energies(self, histogram: LevelHistogram) -> Array:
        return histogram.bins * (self._smearing.width / BINS_PER_WIDTH)

    def _filling(self, weighting: Weighting, mu: float) -> tasks.Occupation:
        return partial(_weights, weighting, mu, 1 if self._fermions.spin else 2)

    def _done(self, share: float, of_it: float = 1.0) -> None:
        if self._advance:
            self._advance(share * of_it)


def _weights(weighting: Weighting, mu: float, spins: int, energies: Array) -> Array:
    return spins * weighting(energies - mu)


def _single_sum(block: Array, others: list[Array]) -> Array:
    return sum(others, block).astype(np.float32)
