"""The local density approximation: e = n ε_xc, with the energy per particle of the uniform gas."""

from dataclasses import dataclass
from enum import IntEnum

from stdask.arrays import Array
from stdask.terms.xc.cube_root import cube_roots
from stdask.terms.xc.uniform_gas import (
    CBRT2,
    EXCHANGE,
    PW_PRINTED,
    PW_UNPOLARISED,
    PZ_UNPOLARISED,
    RS,
    dilute_perdew_zunger,
    fused_loop,
    perdew_wang,
    perdew_wang_with_spin,
    perdew_zunger,
    perdew_zunger_with_spin,
    pointwise,
)

_BATCH = 256


class Correlation(IntEnum):
    """The choice of a fit for the uniform gas's correlation energy."""

    NONE = 0
    PERDEW_ZUNGER = 1
    PERDEW_WANG = 2


@dataclass(frozen=True)
class Lda:
    """Dirac's exchange, plus the chosen correlation."""

    correlation: Correlation
    needs_gradient = False

    def __call__(self, densities: Array, sigma: Array) -> tuple[float, Array, Array]:
        if len(densities) == 1:
            energy = _spinless(cube_roots(densities)[0], self.correlation.value)
        else:
            total = cube_roots(densities[0] + densities[1])
            energy = _with_spin(cube_roots(densities), total, self.correlation.value)
        return energy, densities, sigma


@fused_loop
def _spinless(roots: Array, correlation: int) -> float:
    """Overwrite n^(1/3) with the potential, and return the summed energy."""
    total = 0.0
    for start in range(0, len(roots), _BATCH):
        batch, dense = roots[start : start + _BATCH], 0
        for index in range(len(batch)):
            dense += batch[index] > RS
        if correlation == Correlation.PERDEW_ZUNGER and not dense:
            # Most points take this loop, which has no logarithm and so is vectorised.
            for index in range(len(batch)):
                energy, slope = dilute_perdew_zunger(RS / batch[index], PZ_UNPOLARISED)
                total += _with_exchange(batch, index, energy, slope)
            continue
        for index in range(len(batch)):
            energy, slope = 0.0, 0.0
            if correlation == Correlation.PERDEW_ZUNGER:
                energy, slope = perdew_zunger(RS / batch[index], PZ_UNPOLARISED)
            elif correlation == Correlation.PERDEW_WANG:
                energy, slope = perdew_wang(RS / batch[index], PW_PRINTED[0], PW_UNPOLARISED)
            total += _with_exchange(batch, index, energy, slope)
    return total


@pointwise
def _with_exchange(roots: Array, index: int, energy: float, slope: float) -> float:
    root = roots[index]
    roots[index] = 4 / 3 * EXCHANGE * root + energy - slope / 3
    return root**3 * (EXCHANGE * root + energy)


@fused_loop
def _with_spin(roots: Array, total_roots: Array, correlation: int) -> float:
    """Overwrite each n_σ^(1/3) with its potential, and return the summed energy."""
    total = 0.0
    for index in range(len(total_roots)):
        root, up, down = total_roots[index], CBRT2 * roots[0, index], CBRT2 * roots[1, index]
        rs, plus, minus = RS / root, up / root, down / root
        energy, slope, by_zeta = 0.0, 0.0, 0.0
        if correlation == Correlation.PERDEW_ZUNGER:
            energy, slope, by_zeta = perdew_zunger_with_spin(rs, plus, minus)
        elif correlation == Correlation.PERDEW_WANG:
            energy, slope, by_zeta = perdew_wang_with_spin(rs, plus, minus, PW_PRINTED)
        total += EXCHANGE * (up**4 + down**4) / 2 + root**3 * energy
        roots[0, index] = 4 / 3 * EXCHANGE * up + energy - slope / 3 + minus**3 * by_zeta
        roots[1, index] = 4 / 3 * EXCHANGE * down + energy - slope / 3 - plus**3 * by_zeta
    return total
