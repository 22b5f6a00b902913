"""From a potential to its density, core by core. Only neighbours' blocks of the matrices travel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stdask.bases.basis import Basis
from stdask.errors import RunError
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Components, Field, Own, integral, scaled_to
from stdask.parallel.halo import neighbours
from stdask.parallel.lazy import Lazy, fold, total
from stdask.solvers.interface import Fermions, Solution, Solver
from stdask.solvers.kohn_sham.atomic_orbitals.blocks import EDGE
from stdask.solvers.kohn_sham.atomic_orbitals.exact import ALL_OCCUPIED
from stdask.solvers.kohn_sham.atomic_orbitals.fragments import forces, tasks
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.cluster import (
    Fragment,
    Shared,
    own_integrals,
)
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.cuts import Cuts
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.filling import FilledLevels, LevelHistogram
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import BUFFER, LevelRequest
from stdask.solvers.kohn_sham.atomic_orbitals.integrals import tables_of
from stdask.solvers.kohn_sham.atomic_orbitals.pairs import Centres
from stdask.solvers.kohn_sham.atomic_orbitals.solver import shapes_for
from stdask.solvers.kohn_sham.atomic_orbitals.states import StatesAtMu
from stdask.solvers.kohn_sham.filling import (
    mean_mu,
    spin_counts,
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
    """What the next pass and the forces need of the last."""

    fragments: Field
    potentials: Components
    potential_rows: Sequence[Field]
    """These two are by spin."""
    filled: FilledLevels
    kinetic_energy: float
    """With that of the projectors."""
    shapes: Lazy

    def as_json(self) -> dict[str, Any]:
        return {}


class FragmentSolver(Solver):
    """For one position of the atoms. Its fields have a block for each core."""

    def __init__(
        self,
        fermions: Fermions,
        bases: tuple[Basis, ...],
        smearing: Smearing,
        cuts: Cuts,
        runner: Runner,
        advance: Advance | None,
    ) -> None:
        ions, cores = fermions.ions, cuts.layout(fermions.grid.shape)
        assert ions
        self._fermions, self._bases, self._smearing, self._cores = fermions, bases, smearing, cores
        self._count_error, self._runner, self._advance = cuts.count_error, runner, advance
        grid, tables = fermions.grid, tables_of(bases, ions.species)
        reach = 2 * tables.orbitals.radii.max() + tables.projectors.radii.max()
        centres = Centres.of(ions, grid, reach + EDGE * grid.spacing.sum())
        valences = np.array([one.valence for one in ions.species])
        shared = Shared(centres, bases, tables, valences, cuts.halo)
        self._radius, self._reach = shared.radius, shared.cluster_reach
        self._shared = Lazy.holding(shared)
        self._sites = nearby_sites(ions, grid, cores, shared.site_reach)
        self._own = self._sites.map(own_integrals, Own.REGION, self._shared)
        self._fixed = self._around(self._own.map(tasks.fixed_rows), self._reach)
        self._states = StatesAtMu.of(fermions, smearing)
        self._fragments: Field | None = None

    def solve(
        self, potential: Components, state: Any, tolerance: float, residual: float
    ) -> Solution:
        fermions, smearing, layout = self._fermions, self._smearing, potential[0].layout
        shapes, by_spin = shapes_for(self._bases, tolerance), sum_and_difference(potential)
        fragments = self._fragments_in(shapes)
        rows = [self._potential_rows(fragments, one, shapes) for one in by_spin]
        self._runner.run(keep=rows)
        self._done(_MATRIX)

        is_near = isinstance(state, Pass) and state.fragments is fragments
        last = state.filled if is_near and residual < _ROUGH_RESIDUAL else None
        filled = self._filled(fragments, rows, last, max(_RESIDUAL_SHARE * residual, _LEAST_ERROR))

        found = filled.sums(smearing.occupation)
        counts = spin_counts(fermions.filling, found)
        if (found < counts - 2 * self._count_error * counts.sum()).any():
            raise RunError(ALL_OCCUPIED)
        occupied = filled.by_spin(smearing.occupation)
        raw = [fragments.map(tasks.density, Own.REGION, *one, shapes) for one in occupied]
        pairs = zip(raw, counts / fermions.grid.point_volume, strict=True)
        scaled = (scaled_to((one.regroup(layout),), count)[0] for one, count in pairs)
        density = sum_and_difference(tuple(scaled))
        ldos = self._states_at_mu(fragments, filled, residual)
        ridges = [fragments.map(tasks.ridge_energy, self._shared, *one).total() for one in occupied]
        local = integral(density, potential, fermions.grid.point_volume)
        ridge, local_energy = self._runner.run(total(ridges), local, keep=[*density, ldos])
        energy = float(filled.sums(smearing.grand_potential).sum() + counts @ filled.mus)
        entropy_term = float(filled.sums(smearing.entropy_term).sum())
        self._done(_DENSITY)
        return Solution(
            density,
            ldos,
            mu=mean_mu(filled.mus, counts),
            particles=float(counts.sum()),
            energy=energy,
            state=Pass(
                fragments, by_spin, rows, filled, energy - entropy_term - local_energy, shapes
            ),
            settled=True,
            diagnostics={
                "bands": max(one.most_levels for one in filled.histograms),
                "diagonalised": sum(one.diagonalised for one in filled.histograms),
                "entropy_term": entropy_term,
                "fermi_dos": float(filled.sums(smearing.delta).sum()),
                "missed_charge": float(counts.sum() - found.sum()),
                "ridge_energy": ridge,
            },
        )

    def forces(self, state: Pass) -> tuple[Sequence[Lazy], Lazy]:
        parts, fragments, plus = [], state.fragments, forces.AtomForces.plus
        filled = state.filled.by_spin(self._smearing.occupation)
        for potential, rows, one in zip(
            state.potentials, state.potential_rows, filled, strict=True
        ):
            both = fragments.map(forces.of_tables, self._own, self._shared, self._fixed, rows, *one)
            around = self._around(both[1], self._radius)
            parts += [both[0], fragments.map(forces.of_grid, potential, around, state.shapes)]
        summed = fold(plus, [one.fold(plus) for one in parts])
        virial = Lazy(np.add, summed[2], forces.KINETIC_POWER * state.kinetic_energy * np.eye(3))
        return [summed[:2]], Lazy(np.divide, virial, self._fermions.grid.volume)

    def _fragments_in(self, shapes: Lazy) -> Field:
        """They are made in the precision of the first pass."""
        if self._fragments is None:
            self._fragments = self._sites.map(Fragment.of, Own.REGION, self._shared, shapes)
            self._runner.run(keep=[self._fragments, self._own, self._fixed])
        return self._fragments

    def _potential_rows(self, fragments: Field, potential: Field, shapes: Lazy) -> Field:
        pieces = fragments.map(tasks.potential_piece, potential, shapes)
        return self._own.map(tasks.potential_rows, self._around(pieces, self._radius))

    def _filled(
        self, fragments: Field, rows: Sequence[Field], last: FilledLevels | None, error: float
    ) -> FilledLevels:
        """It solves again if μ turns out to need more levels."""
        smearing, share = self._smearing, _LEVELS
        while True:
            request = LevelRequest(last.mus.max() + smearing.tail + BUFFER if last else None, error)
            advance = partial(self._done, share)
            of_task = partial(advance, 1 / len(rows) / len(self._cores))
            common = (
                self._shared,
                self._fixed,
                request,
                of_task if self._runner.in_process else None,
            )
            levels = [
                fragments.map(tasks.levels, self._around(one, self._reach), before, *common)
                for one, before in zip(
                    rows, last.levels if last else [None] * len(rows), strict=True
                )
            ]
            totals = (one.map(LevelHistogram.of, smearing).total() for one in levels)
            histograms = self._runner.run(*totals, keep=levels, advance=advance)
            filling = self._fermions.filling
            last, share = (
                FilledLevels.of(levels, histograms, filling, smearing, self._count_error),
                0,
            )
            if min(one.top for one in histograms) > last.mus.max() + smearing.tail + BUFFER / 2:
                return last

    def _states_at_mu(self, fragments: Field, filled: FilledLevels, residual: float) -> Field:
        atoms, spins = self._states.atoms(self._cores), filled.by_spin(self._states.delta(residual))
        shares = fragments.map(tasks.shares_at_mu, self._own, [[*one] for one in spins])
        around, grid = self._around(shares, max(atoms.radii)), self._fermions.grid
        return self._sites.map(tasks.states, Own.REGION, around, grid, atoms.profiles())

    def _around(self, field: Field, reach: float) -> Field:
        """For each core, a list of what the cores within `reach` have."""
        tiles = neighbours(field, self._cores, self._fermions.grid, reach)
        return Field(self._cores, tasks.present, tiles)

    def _done(self, share: float, of_it: float = 1.0) -> None:
        if self._advance:
            self._advance(share * of_it)
