"""An estimate of the inverse Hessian of the energy by φ = √n.

Half the Hessian is K + 2 φ v φ, where K is the kinetic stiffness and v the pair interaction. In a
crystal, short waves of φ carry long waves of charge too, whose stiffness grows with the cell. So
Π = 1 − φ Bᵀ(Bn)⁻¹B φ takes the charge out of a step, place by place, where B blurs onto a coarse
grid. The estimate is Π K⁻¹ Πᵀ, plus the screened response of the blurred density.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.parallel.coarse import blur, coarsened, refined
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import GridSpectrum, periodic_spectrum
from stdask.scf.preconditioner import Screening, ScreeningModel, coarse_spectrum
from stdask.system.balls import gas_density
from stdask.system.grid import Grid
from stdask.terms.hartree import Hartree

Stiffness = Callable[[Array, float], Array]

# The coarse grid's highest wave number, in k_F. It blurs over about the screening length.
_CUTOFF = 2.6
# Where the density is below this share of the gas's, the charge is not taken out of a step.
_THINNEST = 1e-4
# Where V − μ is this many k_F², as within an ion, φ counts as twice as stiff.
_STIFFENING = 3.5
# The coarse solve may leave this relative error in a cell up to so many 1/k_F long. A longer cell
# allows less, since the potential of its longest wave grows as the length squared.
_COARSE_ERROR, _SHORT_CELL = 0.1, 200


@dataclass(frozen=True, eq=False)
class RootPreconditioner:
    """The map from the energy's gradient by φ to a step of φ, in single precision."""

    spectrum: GridSpectrum
    compliance: Field
    """1/K(q), the inverse of the kinetic stiffness."""
    at_rest: float
    """The `compliance` at q = 0."""
    coarse: Layout
    screening: Screening | None
    wave_number: float

    @classmethod
    def of(
        cls,
        grid: Grid,
        layout: Layout,
        kinetic: Stiffness,
        wave_number: float,
        hartree: Hartree | None,
        runner: Runner,
    ) -> "RootPreconditioner":
        """The preconditioner for a system like a gas of this Fermi wave number."""
        spectrum = periodic_spectrum(grid, layout)
        length = float(np.linalg.norm(grid.cell, axis=1).max()) * wave_number
        error = _COARSE_ERROR / max(1, length / _SHORT_CELL) ** 2
        model = ScreeningModel(_CUTOFF * wave_number, False, 0.0, blur, 1.0, error)
        compliance = spectrum.multiplier(_compliance, kinetic, wave_number, dtype=np.float32)
        at_rest = 1 / float(kinetic(np.zeros(1), wave_number)[0])
        coarse = coarse_spectrum(grid, layout, model.cutoff, runner.least_loop_points).field_layout
        screening = Screening.of(hartree, model, True, runner) if hartree else None
        return cls(spectrum, compliance, at_rest, coarse, screening, wave_number)

    @property
    def constants(self) -> list[Field]:
        return [self.compliance, *([self.screening.interaction] if self.screening else [])]

    def smoothed(self, density: Field) -> Field:
        """The density, blurred. It is a better start than free atoms, which peak inside ions."""
        return refined(coarsened(density, self.coarse, blur), density.layout, blur)

    def __call__(self, root: Field, potential: Field, mu: float, gradient: Field) -> Field:
        root = root.map(np.asarray, np.float32)

        def blurred(field: Field) -> Field:
            return coarsened(field.map(np.multiply, root), self.coarse, blur)

        def less(field: Field, charge: Field) -> Field:
            share = refined(charge.map(_single_ratio, floored), root.layout, blur)
            return field.map(_less_product, root, share)

        density, pull = blurred(root), blurred(gradient)
        floored = density.map(np.add, _THINNEST * gas_density(3, self.wave_number))
        sums = (field.map(np.sum, None, float).total() for field in (pull, density))
        response = pull.map(_neutral, density, *sums, self.at_rest)
        if self.screening:
            states = density.map(np.multiply, 2 * self.at_rest)
            induced = self.screening.induced(response, states, [gradient, density, pull])
            response = response.map(np.add, induced)
        scale = potential.map(_scale, mu, _STIFFENING * self.wave_number**2)
        step = self.spectrum.convolve(less(gradient, pull).map(np.multiply, scale), self.compliance)
        step = step.map(np.multiply, scale)
        return less(step, blurred(step).map(np.subtract, response))


def _neutral(pull: Array, density: Array, pulls: float, densities: float, factor: float) -> Array:
    """factor · (pull − c density), with the c that makes its sum zero and so conserves N."""
    return factor * (pull - float(pulls / densities) * density)


def _single_ratio(charge: Array, density: Array) -> Array:
    """charge/density in single precision, so that no double precision reaches the fine grid."""
    return (charge / density).astype(np.float32, copy=False)


def _scale(potential: Array, mu: float, doubling: float) -> Array:
    """1/√(1 + (V − μ)/doubling) where V is above μ, and 1 elsewhere."""
    result = np.subtract(
        potential, mu - doubling, out=np.empty(potential.shape, np.float32), casting="same_kind"
    )
    np.divide(doubling, np.maximum(result, doubling, out=result), out=result)
    return np.sqrt(result, out=result)


def _less_product(block: Array, first: Array, second: Array) -> Array:
    product = first * second
    return np.subtract(block, product, out=product)


def _compliance(q_squared: Array, kinetic: Stiffness, wave_number: float) -> Array:
    return 1 / kinetic(q_squared, wave_number)
