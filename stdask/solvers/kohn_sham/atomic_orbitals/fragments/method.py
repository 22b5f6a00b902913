"""Kohn–Sham in atomic orbitals, in fragments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ase.units import Bohr, Hartree

from stdask.arrays import Shape
from stdask.input.settings import MethodSettings
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.layout import Layout
from stdask.solvers.interface import Fermions, PassCost, Solver
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.cuts import (
    Cuts,
    pass_cost,
    typical_errors,
)
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.solver import FragmentSolver
from stdask.solvers.kohn_sham.atomic_orbitals.method import AtomicOrbitalMethod
from stdask.solvers.kohn_sham.filling import particle_count
from stdask.words import by

# The electrons within the smearing's width of μ that leave no doubt of a gap.
_FEW_AT_MU = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class FragmentMethod(AtomicOrbitalMethod):
    """The halo holds periodic images too, and so takes the place of k-points."""

    cuts: Cuts
    forces_are_slopes = False

    @property
    def counts(self) -> Shape:
        return self.cuts.counts

    @property
    def force_error(self) -> float:
        return typical_errors(self.first, self.cuts.halo)[1]

    def solver(self, fermions: Fermions, runner: Runner, advance: Advance | None = None) -> Solver:
        return FragmentSolver(fermions, self.bases, self.smearing, self.cuts, runner, advance)

    def cost(self, fermions: Fermions, layout: Layout, cores: int, threads: int) -> PassCost:
        return pass_cost(fermions, self.bases, self.cuts, cores)

    def resolved(self) -> dict[str, Any]:
        return super().resolved() | {"fragment": self._edges, "halo": self.cuts.halo}

    def physics(self, settings: MethodSettings) -> dict[str, object]:
        cuts = f"{by(self.counts)} cores with a halo of {self.cuts.halo:.6g} bohr"
        return super().physics(settings) | {"fragment": cuts}

    def fragment_rows(self) -> list[tuple[str, str]]:
        cores = by(f"{edge:.1f}" for edge in self._edges)
        energy, force = typical_errors(self.first, self.cuts.halo)
        errors = (
            f"{1e3 * Hartree * energy:.0f} meV/atom and {force * Hartree / Bohr:.2g} eV/angstrom"
        )
        slack = self.cuts.count_error * particle_count(self.first)
        count = f"they hold the electrons only within {slack:.0f}, so be sure of system.charge"
        return [
            ("fragments", f"{by(self.counts)}, with cores of {cores} bohr"),
            ("", f"the cuts add about {errors}; fragment = inf makes none"),
            *([("", count)] if slack >= 1 else []),
        ]

    def count_doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        if diagnostics["fermi_dos"] * self.smearing.width < _FEW_AT_MU:
            return []
        return [
            "some levels are partly filled, so the cuts may err more than the set-up says; "
            "compare with a wider method.halo"
        ]

    @property
    def _edges(self) -> list[float]:
        grid = self.first.grid
        return (grid.spacing * grid.shape / self.counts).tolist()
