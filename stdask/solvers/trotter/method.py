"""The Suzuki–Trotter methods behind the `Method` interface."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stdask.input.settings import MethodSettings
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.layout import Layout
from stdask.solvers.interface import Fermions, MixedMethod, Mixing, PassCost
from stdask.solvers.trotter.coefficients import chosen_factors, error_coefficient
from stdask.solvers.trotter.cost import pass_cost
from stdask.solvers.trotter.one_body import FactorizedMatrix
from stdask.solvers.trotter.quadrature import TimeIntegral
from stdask.solvers.trotter.solver import TrotterSolver
from stdask.solvers.trotter.state import QuadratureState
from stdask.system.grid import Grid
from stdask.system.potentials import numbers
from stdask.terms.parts import Potential


@dataclass(frozen=True)
class TrotterMethod(MixedMethod):
    """A Suzuki–Trotter factorization, with the halo and the accuracy of its time integral."""

    integral: TimeIntegral
    column = ("nodes", "time_nodes")

    @property
    def mixing(self) -> Mixing:
        """With exchange, a Thomas–Fermi density jumps at its edge."""
        return Mixing(restarts=self.integral.factorization.is_local)

    @property
    def density_changes_sign(self) -> bool:
        return self.integral.factorization.gradient_leg is not None

    def solver(
        self, fermions: Fermions, runner: Runner, advance: Advance | None = None
    ) -> TrotterSolver:
        return TrotterSolver(self.integral, fermions.grid, fermions.filling, runner, advance)

    def load_state(self, stored: Mapping[str, Any], same_grid: bool) -> QuadratureState:
        state = QuadratureState.from_json(stored)
        return state if same_grid else replace(state, nodes=None, error=0.0, down=None)

    def one_body(
        self, fermions: Fermions, potential: Potential, mu: float, runner: Runner
    ) -> FactorizedMatrix | str:
        if not self.integral.factorization.chain:
            return "it is a limit of factorizations, of which only the density is known"
        return FactorizedMatrix(self.integral, fermions, potential, mu, runner)

    def depths(self, grid: Grid) -> list[int]:
        return self.integral.depths(grid)

    def cost(self, fermions: Fermions, layout: Layout, cores: int, threads: int) -> PassCost:
        return pass_cost(self.integral, fermions, layout, cores, threads)

    def resolved(self) -> dict[str, Any]:
        halo = self.integral.halo or 0.0
        return {"halo": "inf" if np.isinf(halo) else halo}

    def physics(self, settings: MethodSettings) -> dict[str, object]:
        return {
            "z": (settings.z or 0.0) if settings.name == "st5" else None,
            "coefficients": settings.coefficients,
            # An automatic halo has last digits in which two machines may differ.
            "halo": f"{self.integral.halo:.5g}",
            "accuracy": settings.accuracy,
        }

    def summary(self, settings: MethodSettings) -> list[tuple[str, str]]:
        if not (delta := error_coefficient(settings)):
            return []
        factors = chosen_factors(settings)
        x = factors and numbers(np.round([factors.x1, factors.x2, factors.x3, factors.x4], 5))
        return [("factors", f"{f'x = {x}, ' if x else ''}error coefficient {delta:.5g}")]

    def attributes(self, settings: MethodSettings) -> dict[str, Any]:
        return {"error_coefficient": error_coefficient(settings)}

    def doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        error, accuracy = diagnostics["quadrature_error"], self.integral.accuracy
        return [self.integral.accuracy_warning(error)] if error > accuracy else []
