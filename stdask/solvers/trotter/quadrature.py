"""The choice of time nodes, precision and bandwidth for a given potential."""

import math
from dataclasses import dataclass

import numpy as np

from stdask.solvers.trotter.airy import STENCIL_REACH, AiryAverage
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.factorizations import Factorization
from stdask.solvers.trotter.nodes import MAX_NODES, FermiEnergies, TimeNodes, fit_nodes
from stdask.solvers.trotter.standard_histogram import standard_energies
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid
from stdask.system.histogram import PotentialHistogram

# Halo times Fermi wave number for a distance of 1e-3 to the untruncated density. The kernel's
# tail is longer in fewer dimensions. Ions scatter more than smooth potentials, and need less.
_HALO_PHASE = {1: 400.0, 2: 60.0, 3: 24.0}
_HALO_PHASE_OF_IONS = 15.0
SAFE_ERROR_RATIO = 2.0  # a cautious guess of the nodes' true error over their model error
# New nodes aim at this share of the accuracy, so that they serve for some more passes.
_MARGIN, _STEADY_MARGIN = 0.85, 0.6
_ACCURACY_RUNG = 4.0  # steady nodes may be rougher than the accuracy only by powers of this
# The taper adds about this over the halo to the highest wave number of the density.
_TAPER_BANDWIDTH = 13.0
# The taper adds this over its radius to one kernel's band, for a distance of a few millionths.
_TAPER_WIDTH = 32.0
# Dropped waves leave ripples. In vacuum the xc term magnifies them, so a wider band is kept.
_TAPER_BANDWIDTH_WITH_VACUUM = 21.0
# A cell has vacuum if V > μ in this share of it. In a solid, the ions' cores take less.
_LEAST_VACUUM = 0.06
# An accuracy tighter than the first drops no wave. One looser than the second drops more of them.
BAND_LIMITED_ACCURACY, _ROUGH_ACCURACY = 3e-5, 1e-3
# Rounding errors cancel over all nodes. Over the late ones alone, they are up to this much larger.
_PARTIAL_ROUNDING = 20.0
# A gradient method's `source_size`: its Airy average puts the top energy far above the sources'.
_AIRY_TAIL = 2.5e-4


@dataclass(frozen=True)
class Tolerances:
    """The errors ∫|n − n′|/N that are allowed in one density pass."""

    accuracy: float
    """The error allowed for the finite number of time nodes."""
    noise: float = 0.0
    """The error allowed for single precision and dropped wave numbers. Zero rules out both."""


@dataclass(frozen=True)
class TimeIntegral:
    """Eq. (7) as the sum n(r) = Re Σ_j w_j exp(τ_j μ) d(τ_j; r), for one factorization's d."""

    factorization: Factorization
    gas: FermiGas
    halo: float | None
    """The kernels' range in bohr. None means that it is chosen from the potential."""
    accuracy: float
    steady_error_ratio: float | None = None
    """If given, the nodes are fitted to `standard_energies`, as forces on atoms require. It is
    their true error over their model error, which may then not be measured anew in each pass."""
    trace_bandwidth: float = math.inf
    """The wave number at which the kernels of a variational method end."""

    @property
    def airy(self) -> AiryAverage:
        return AiryAverage.for_accuracy(self.accuracy, self.gas.dimension)

    def depths(self, grid: Grid) -> list[int]:
        """The planes of points that a chunk reads beyond itself along each axis, for `halo`."""
        stencil = STENCIL_REACH if self.factorization.gradient_leg else 0
        return grid.planes_within(self.halo or 0.0, stencil)

    def energies(self, histogram: PotentialHistogram, mu: float) -> FermiEnergies:
        star = self.factorization
        if leg := star.gradient_leg:
            top = star.local * (mu - histogram.lowest) + leg.potential * mu
            top += histogram.highest_source_energy
        else:
            top = star.highest_energy(mu - histogram.highest, mu - histogram.lowest)
        values = mu - histogram.values
        true = FermiEnergies(self.gas, values, histogram.volumes, top, star.is_variational)
        return standard_energies(true) if self.steady_error_ratio else true

    def plan(
        self,
        grid: Grid,
        histogram: PotentialHistogram,
        mu: float,
        tolerances: Tolerances,
        nodes: TimeNodes | None = None,
        error_ratio: float = SAFE_ERROR_RATIO,
    ) -> BlockPlan:
        """The parameters of a pass at `mu`. `nodes` are kept if they are still accurate enough.

        `error_ratio` is the true error of time nodes over their model error.
        """
        gas, energies = self.gas, self.energies(histogram, mu)
        if self.factorization.is_local or energies.top + gas.tail(1e-30) <= 0:
            return BlockPlan(grid, self.factorization, gas, mu)
        accuracy, margin = tolerances.accuracy, _MARGIN
        if self.steady_error_ratio:
            rungs = math.floor(math.log(accuracy / self.accuracy, _ACCURACY_RUNG))
            accuracy, margin = self.accuracy * _ACCURACY_RUNG**rungs, _STEADY_MARGIN
        if nodes is not None and len(nodes) < MAX_NODES and nodes.top >= energies.top:
            error = error_ratio * nodes.model_error(energies)
            nodes = None if error > accuracy else nodes
        if nodes is None or nodes.top < energies.top:
            nodes = fit_nodes(energies, accuracy, allowance=margin / error_ratio)
        halo = self.halo or self.halo_for(histogram, mu)
        return BlockPlan(
            grid,
            self.factorization,
            gas,
            mu,
            halo,
            nodes,
            double_nodes=self._double_nodes(nodes, energies, tolerances.noise),
            taper_width=self._taper_width(grid, halo, tolerances),
            bandwidth=self._bandwidth(grid, nodes, halo, tolerances, histogram.share_above(mu)),
            airy=self.airy if self.factorization.gradient_leg else None,
            largest_airy_width=histogram.largest_airy_width,
            entropy_weights=nodes.entropy_weights(energies) if gas.is_thermal else None,
        )

    def _double_nodes(self, nodes: TimeNodes, energies: FermiEnergies, noise: float) -> int:
        if self.factorization.gradient_leg:
            size = _AIRY_TAIL
        else:
            size = nodes.source_size(energies, len(self.factorization.legs))
        # For each node, the ∫|δn|/N that single precision from that node on would cause.
        rounding = size * nodes.amplification(energies) * float(np.finfo(np.float32).eps)
        return 0 if rounding[0] < noise else int(np.sum(_PARTIAL_ROUNDING * rounding >= noise))

    @staticmethod
    def may_sample(grid: Grid, halo: float, accuracy: float) -> bool:
        """Whether matrices may replace FFTs. Only in 3D does a matrix repay its making."""
        return grid.dimension == 3 and math.isfinite(halo) and _may_drop_waves(grid, accuracy)

    def _taper_width(self, grid: Grid, halo: float, tolerances: Tolerances) -> float:
        if not (tolerances.noise and self.may_sample(grid, halo, tolerances.accuracy)):
            return math.inf
        return _TAPER_BANDWIDTH if tolerances.accuracy >= _ROUGH_ACCURACY else _TAPER_WIDTH

    def _bandwidth(
        self, grid: Grid, nodes: TimeNodes, halo: float, tolerances: Tolerances, empty: float
    ) -> float:
        """The wave number beyond which the density holds less than a few millionths of itself."""
        if self.factorization.is_variational:
            return self.trace_bandwidth
        if not (tolerances.noise and _may_drop_waves(grid, tolerances.accuracy)):
            return math.inf
        exact = self.factorization.bandwidth * math.sqrt(
            2 * max(nodes.top, 0) + 2 * self.gas.tail(1e-7)
        )
        tail = _TAPER_BANDWIDTH if empty < _LEAST_VACUUM else _TAPER_BANDWIDTH_WITH_VACUUM
        return exact + tail / halo

    def halo_for(self, histogram: PotentialHistogram, mu: float) -> float:
        """The automatic halo for a potential without ions."""
        return automatic_halo(self.gas.dimension, histogram.wave_number(self.gas, mu), False)

    def accuracy_warning(self, error: float) -> str:
        return (
            f"the time integral reached an accuracy of {error:.1e}, not {self.accuracy:g}; "
            "some smearing would help"
        )


def _may_drop_waves(grid: Grid, accuracy: float) -> bool:
    return grid.orthogonal and accuracy >= BAND_LIMITED_ACCURACY


def automatic_halo(dimension: int, wave_number: float, among_ions: bool) -> float:
    """The halo in bohr: a fixed multiple of 1/k, for the typical Fermi wave number k."""
    return (_HALO_PHASE_OF_IONS if among_ions else _HALO_PHASE[dimension]) / wave_number
