"""Kohn–Sham in atomic orbitals, with its bases and k-points resolved."""

import math
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from ase.units import Hartree

from stdask.arrays import Array, Shape
from stdask.bases.basis import Basis, function_count
from stdask.bases.choice import source_of
from stdask.bases.files import as_document, checksum
from stdask.bases.tails import with_tail
from stdask.input.settings import MethodSettings
from stdask.orbitals.band_limit import BandFilter
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.layout import Layout
from stdask.solvers.interface import Fermions, Method, Mixing, PassCost, Solver, Workshop
from stdask.solvers.kohn_sham.atomic_orbitals.cost import pass_cost
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import tables_of
from stdask.solvers.kohn_sham.atomic_orbitals.whole.solver import AtomicOrbitalSolver
from stdask.solvers.kohn_sham.filling import particle_count
from stdask.solvers.kohn_sham.fitting.fit import found_or_fitted
from stdask.solvers.kohn_sham.matter import is_organic
from stdask.solvers.kohn_sham.method import KohnSham
from stdask.solvers.kohn_sham.solver import UnstoredState
from stdask.system.grid import Grid, fast_lengths
from stdask.words import counted

REACH_SHARE = 0.68
"""Of the vacuum that plane waves need. Atomic orbitals do not wrap around an open box, and so err
twenty times less at the same distance from a face, as measured for Cs₂, Ar, water and OH⁻."""
# The orbitals' highest wave number over the grid's. Only the weakest waves of the density alias.
_FILLED_SHARE = 0.72
# So the local potential must end before them. These are its filter's edge and width.
_LOCAL_FILTER = (0.95, 0.1)
_XC_REFINEMENT = 4 / 3
# The grid may miss this share of the electrons, and in any case so many.
_MISSED_SHARE, _MISSED_ELECTRONS = 2e-4, 2e-3
# Hartree per atom, or 0.5 meV: twenty times what is usual.
_RIDGE_ENERGY = 2e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class AtomicOrbitalMethod(KohnSham):
    """The cutoff only sets the grid."""

    bases: tuple[Basis, ...]
    """By species of `first`. Until it is `prepared`, some may be outlines.

    Each element has one species, and after all those a second if only some of its atoms have tails.
    """
    forces_are_slopes = True

    def with_tails(self, atoms: Array, extended: Callable[[Basis], Basis] = with_tail) -> Self:
        """With the `extended` bases on the atoms of these indices. It must have no tails yet."""
        ions = self.first.ions
        assert ions
        kinds, species, bases = ions.kinds.copy(), list(ions.species), list(self.bases)
        for kind in np.unique(ions.kinds[atoms]):
            chosen = atoms[ions.kinds[atoms] == kind]
            if len(chosen) == np.sum(ions.kinds == kind):
                bases[kind] = extended(bases[kind])
            else:
                kinds[chosen] = len(bases)
                species.append(species[kind])
                bases.append(extended(bases[kind]))
        ions = replace(ions, kinds=kinds, species=tuple(species))
        return replace(self, first=replace(self.first, ions=ions), bases=tuple(bases))

    @property
    def tailed_atoms(self) -> Array:
        assert self.first.ions
        has_tail = np.array([basis.without_tail is not None for basis in self.bases])
        return np.flatnonzero(has_tail[self.first.ions.kinds])

    @property
    def element_bases(self) -> list[Basis]:
        """One for each element, without tails."""
        return list({basis.symbol: basis.without_tail or basis for basis in self.bases}.values())

    def with_element_bases(self, bases: Iterable[Basis]) -> Self:
        """With these in the place of the same elements' own, on atoms with tails too."""
        by_symbol = {basis.symbol: basis for basis in bases}

        def replaced(own: Basis) -> Basis:
            if (basis := by_symbol.get(own.symbol)) is None:
                return own
            return with_tail(basis) if own.without_tail else basis

        return replace(self, bases=tuple(map(replaced, self.bases)))

    def in_basis_of(self, earlier: Method) -> Method:
        assert isinstance(earlier, AtomicOrbitalMethod)
        return self.with_element_bases(earlier.element_bases)

    def with_own_species(self, fermions: Fermions) -> Fermions:
        """The same atoms anywhere, with the species that its bases go by."""
        assert fermions.ions and self.first.ions
        ions = replace(self.first.ions, positions=fermions.ions.positions)
        return replace(fermions, ions=ions)

    def sampled(self, fermions: Fermions) -> Fermions:
        return super().sampled(self.with_own_species(fermions))

    def continuing(self, earlier: Method) -> Method:
        method = super().continuing(earlier)
        assert isinstance(earlier, AtomicOrbitalMethod) and isinstance(method, AtomicOrbitalMethod)
        return replace(method, first=earlier.with_own_species(self.first), bases=earlier.bases)

    @property
    def mixing(self) -> Mixing:
        """A full step overshoots in bonds, and may move electrons between charged groups."""
        if is_organic(self.first) and not self.breaks_symmetry:
            return Mixing(first_share=0.5, later_share=0.75, depth=6, permittivity=2.0)
        return replace(super().mixing, first_share=0.5)

    @property
    def filters(self) -> tuple[BandFilter, BandFilter]:
        grid = self.first.grid
        fine = grid.with_shape(self.xc_shape(grid))
        return local_filter(grid), BandFilter(fine.spacing.max())

    def xc_shape(self, grid: Grid) -> Shape:
        return fast_lengths(_XC_REFINEMENT * np.array(grid.shape))

    def prepared(self, workshop: Workshop) -> Method:
        if all(basis.is_fitted for basis in self.bases):
            return self
        bases = list(self.bases)
        for kind, basis in enumerate(self.bases):
            if not basis.is_fitted:
                fitted = found_or_fitted(self.species[kind], basis.name, workshop)
                bases[kind] = with_tail(fitted) if basis.without_tail else fitted
        return replace(self, bases=tuple(bases))

    def solver(self, fermions: Fermions, runner: Runner, advance: Advance | None = None) -> Solver:
        symmetry, tables = self.useful_symmetry(fermions), tables_of(self.bases, self.species)
        kpoints = self.kpoints(symmetry)
        return AtomicOrbitalSolver(
            fermions, self.smearing, runner, advance, self.bases, tables, kpoints, symmetry
        )

    def load_state(self, stored: Mapping[str, Any], same_grid: bool) -> UnstoredState:
        return UnstoredState()

    def cost(self, fermions: Fermions, layout: Layout, cores: int, threads: int) -> PassCost:
        fermions, kpoints = self.with_own_species(fermions), list(self.distinct_kpoints)
        return pass_cost(fermions, self.bases, kpoints, cores, threads)

    def resolved(self) -> dict[str, Any]:
        return super().resolved() | {"fragment": ["inf"] * 3, "halo": "inf"}

    def physics(self, settings: MethodSettings) -> dict[str, object]:
        """A size goes by its name alone, for a run may have to fit it again when it resumes."""
        assert settings.basis is not None
        names: dict[str, object] = {
            f"basis.{basis.symbol}": basis.name
            if isinstance(source_of(settings.basis, basis.symbol), str)
            else checksum(basis)
            for basis in self.element_bases
        }
        if len(atoms := self.tailed_atoms):
            which = zlib.crc32(atoms.astype("<i8").tobytes())
            names["tails"] = f"on {counted(len(atoms), 'atom')}, {which:08x}"
        return super().physics(settings) | names

    def summary(self, settings: MethodSettings) -> list[tuple[str, str]]:
        assert self.first.ions
        functions = function_count(self.bases, self.first.ions.kinds)
        rows = [("basis", f"{functions:,} atomic orbitals")]
        rows += [("", described(basis)) for basis in self.element_bases]
        if count := len(self.tailed_atoms):
            rows.append(("", f"with tails on {counted(count, 'atom')} at the surface"))
        return [*rows, *super().summary(settings), *self.fragment_rows()]

    def fragment_rows(self) -> list[tuple[str, str]]:
        return [("fragments", "none: the cell stays whole")]

    def attributes(self, settings: MethodSettings) -> dict[str, Any]:
        facts = super().attributes(settings) | {"basis": as_document(self.element_bases)}
        if extended := [basis for basis in self.bases if basis.without_tail]:
            facts["tails"] = {"atoms": self.tailed_atoms.tolist(), "basis": as_document(extended)}
        return facts

    def doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        assert self.first.ions
        found = super().doubts(diagnostics) + self.count_doubts(diagnostics)
        if (penalty := diagnostics["ridge_energy"] / len(self.first.ions)) > _RIDGE_ENERGY:
            found.append(
                "the atomic orbitals are nearly dependent, as under pressure, and leaving out "
                f"their dependent parts costs {1e3 * Hartree * penalty:.1f} meV per atom or more; "
                "run `stdask check`, or take plane waves"
            )
        return found

    def count_doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        """Of the number of electrons."""
        allowed = max(_MISSED_SHARE * particle_count(self.first), _MISSED_ELECTRONS)
        if abs(missed := diagnostics["missed_charge"]) <= allowed:
            return []
        remedy = "take a finer grid" + ("" if all(self.first.grid.pbc) else ", or more vacuum")
        return [f"the grid misses {missed:.1g} of the orbitals' electrons; {remedy}"]


def grid_spacing(cutoff: float) -> float:
    return _FILLED_SHARE * math.pi / math.sqrt(2 * cutoff)


def local_filter(grid: Grid) -> BandFilter:
    return BandFilter(grid.spacing.max(), *_LOCAL_FILTER)


def described(basis: Basis) -> str:
    """With its errors against plane waves."""
    text = f"{basis.symbol} {basis.name}: {basis.formula} within {basis.radius:g} bohr"
    if not basis.errors:
        return text if basis.is_fitted else f"{text}, to be fitted on first use"
    errors = (f"{1e3 * Hartree * error:.0f} in {name}" for name, error in basis.errors.items())
    return f"{text}; meV/atom above plane waves: {', '.join(errors)}"
