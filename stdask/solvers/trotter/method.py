"""The Suzuki–Trotter methods behind the `Method` interface."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from stdask.parallel.executor import Advance, Runner
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.resolution import spacings_for
from stdask.solvers.interface import Fermions, Method, MixedMethod, Mixing
from stdask.solvers.trotter.cost import is_bulk
from stdask.solvers.trotter.one_body import FactorizedMatrix
from stdask.solvers.trotter.quadrature import BAND_LIMITED_ACCURACY, TimeIntegral
from stdask.solvers.trotter.solver import TrotterSolver
from stdask.solvers.trotter.state import QuadratureState
from stdask.system.grid import Grid
from stdask.terms.parts import Potential

# The kernels of a trace end at this share of the highest wave number of the ions' default grid.
_BAND_SHARE = 0.66
# They are cut only if that is at least so many Fermi wave numbers of the cell's mean density, and
# so many over the halo. The cut gives a kernel a tail, which a short halo would not hold.
_LEAST_BAND, _LEAST_PHASE = 3.5, 60.0
# The true error of steady time nodes over their model error, as found in crystals, a slab, a
# molecule, and Al and H up to 100 eV. It is smaller in bulk matter below this smearing, in hartree.
_ERROR_RATIO, _COLD_BULK_ERROR_RATIO, _COLD_SMEARING = 0.6, 0.3, 0.02
SMOOTHING_SMEARING = 0.1
"""From this smearing on, in hartree, the forces in aluminium ripple by less than 0.005 eV/Å."""
# The `ripple_share` of the gradient factorizations, and that of a cold trace among atoms. With the
# latter, slabs need half as many iterations, and their energy rises by 10 meV per surface atom.
_GRADIENT_RIPPLE, _TRACE_RIPPLE = 0.02, 0.005


@dataclass(frozen=True)
class TrotterMethod(MixedMethod):
    """A Suzuki–Trotter factorization, with the halo and the accuracy of its time integral."""

    integral: TimeIntegral

    forces_are_slopes = True

    @classmethod
    def of(cls, integral: TimeIntegral, fermions: Fermions) -> "TrotterMethod":
        """The method for these particles. With forces, no choice may follow the atoms' places."""
        if not (integral.factorization.is_variational and fermions.ions):
            return cls(integral)
        bandwidth = _trace_bandwidth(integral, fermions.ions, fermions.grid)
        is_cold_bulk = is_bulk(fermions) and integral.gas.smearing < _COLD_SMEARING
        ratio = _COLD_BULK_ERROR_RATIO if is_cold_bulk else _ERROR_RATIO
        return cls(replace(integral, steady_error_ratio=ratio, trace_bandwidth=bandwidth))

    @property
    def mixing(self) -> Mixing:
        """A mixing that restarts for Thomas–Fermi, whose density's edge jumps with exchange."""
        return Mixing(restarts=self.integral.factorization.is_local)

    @property
    def forces_ripple(self) -> bool:
        return self.integral.gas.smearing < SMOOTHING_SMEARING

    @property
    def density_changes_sign(self) -> bool:
        return self.integral.factorization.gradient_leg is not None

    @property
    def ripple_share(self) -> float:
        if self.density_changes_sign:
            return _GRADIENT_RIPPLE
        is_trace_among_atoms = self.integral.steady_error_ratio is not None
        return _TRACE_RIPPLE if is_trace_among_atoms and self.forces_ripple else 0.0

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

    def continuing(self, earlier: Method) -> Method:
        """The earlier trace, since its bandwidth might change with the volume."""
        return earlier if self.integral.factorization.is_variational else self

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


def _trace_bandwidth(integral: TimeIntegral, ions: Ions, grid: Grid) -> float:
    """The wave number at which a trace's kernels may end.

    A repulsive core needs its fine grid only for the edge of its hole in the source. The potential
    of an attractive core has short waves itself, to which the density must respond.
    """
    has_wells = any(ion.is_well for ion in ions.species)
    if has_wells or integral.accuracy < BAND_LIMITED_ACCURACY:
        return math.inf
    bandwidth = _BAND_SHARE * math.pi / min(spacings_for(ion).good for ion in ions.species)
    fermi_wave_number = (3 * math.pi**2 * ions.valences.sum() / grid.volume) ** (1 / 3)
    least = max(_LEAST_BAND * fermi_wave_number, _LEAST_PHASE / (integral.halo or math.inf))
    return bandwidth if bandwidth > least else math.inf
