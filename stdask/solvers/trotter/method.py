"""The Suzuki–Trotter methods behind the `Method` interface."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from stdask.parallel.executor import Advance, Runner
from stdask.solvers.interface import Fermions, MixedMethod, Mixing
from stdask.solvers.trotter.one_body import FactorizedMatrix
from stdask.solvers.trotter.quadrature import TimeIntegral
from stdask.solvers.trotter.solver import TrotterSolver
from stdask.solvers.trotter.state import QuadratureState
from stdask.system.grid import Grid
from stdask.terms.parts import Potential


@dataclass(frozen=True)
class TrotterMethod(MixedMethod):
    """A Suzuki–Trotter factorization, with the halo and the accuracy of its time integral."""

    integral: TimeIntegral

    forces_are_slopes = True

    @classmethod
    def of(cls, integral: TimeIntegral, fermions: Fermions) -> "TrotterMethod":
        has_forces = integral.factorization.is_variational and fermions.ions is not None
        return cls(replace(integral, has_steady_nodes=has_forces))

    @property
    def mixing(self) -> Mixing:
        """A mixing that restarts for Thomas–Fermi, whose density's edge jumps with exchange."""
        return Mixing(restarts=self.integral.factorization.is_local)

    @property
    def density_changes_sign(self) -> bool:
        return self.integral.factorization.gradient_leg is not None

    def solver(
        self, fermions: Fermions, runner: Runner, advance: Advance | None = None
    ) -> TrotterSolver:
        return TrotterSolver(self.integral, self.grid(fermions), fermions.filling, runner, advance)

    def grid(self, fermions: Fermions) -> Grid:
        """The grid of the time integral. For a trace among atoms, its open faces are joined.

        A trace has a derivative only if it counts every closed path, so none may leave the box.
        """
        if self.integral.factorization.is_variational and fermions.ions:
            return replace(fermions.grid, pbc=(True,) * fermions.grid.dimension)
        return fermions.grid

    def load_state(self, stored: Mapping[str, Any], same_grid: bool) -> QuadratureState:
        state = QuadratureState.from_json(stored)
        return state if same_grid else replace(state, nodes=None, error=0.0, down=None)

    def one_body(
        self, fermions: Fermions, potential: Potential, mu: float, runner: Runner
    ) -> FactorizedMatrix | str:
        if self.integral.factorization.is_variational:
            return "it approximates only the trace of the evolution operator, not the operator"
        if not self.integral.factorization.chain:
            return "it is a limit of factorizations, of which only the density is known"
        return FactorizedMatrix(self.integral, fermions, potential, mu, runner)

    def depths(self, grid: Grid) -> list[int]:
        return self.integral.depths(grid)
