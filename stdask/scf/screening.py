"""The screening charge of a gas with a given local density of states (LDOS)."""

import math

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field, Own, dot, plus_multiple
from stdask.parallel.lazy import Lazy
from stdask.parallel.spectral import GridSpectrum

_MAX_STEPS = 200
# A place with more than this share of the typical LDOS counts as metal.
_METAL = 0.6


def screening_charge(
    runner: Runner,
    charge: Field,
    states: Field,
    interaction: Field,
    spectrum: GridSpectrum,
    fixed_particles: bool,
    relative_error: float,
) -> Field:
    """The induced charge χ v x, where x = r + χ v x for r = `charge` and v = `interaction`.

    With S = √`states` and χ = −S S it is −S y, where (1 + S v S) y = S v r: a positive system.
    """
    root, y = states.map(np.sqrt), states.map(np.zeros_like)
    all_states, states_squared, charge_squared, strongest = runner.run(
        _dot(root, root),
        _dot(states, states),
        _dot(charge, charge),
        interaction.map(np.max).fold(max),
        keep=[root],
    )
    if not all_states:
        return root.map(_induced, y)

    def conserving(field: Field) -> Field:
        if not fixed_particles:
            return field
        return field.map(plus_multiple, _dot(root, field), -all_states, root)

    def respond(field: Field) -> Field:
        return conserving(root.map(np.multiply, spectrum.convolve(field, interaction)))

    # Within the metal, the inverse is nearly that of a uniform gas for the charge S y. Were it
    # taken for y itself, the ripples of S would carry long waves, and steps grow with the cell.
    typical = states_squared / all_states
    metal, vacuum = (states.map(weight, typical) for weight in (_metal_weight, _vacuum_weight))
    kerker = interaction.map(_kerker, Own.REGION, typical, strongest * all(spectrum.grid.pbc))

    def approximate_inverse(field: Field) -> Field:
        screened = spectrum.convolve(metal.map(np.multiply, field), kerker)
        return conserving(field.map(_blend, vacuum, metal, screened))

    # Conjugate gradients, stopped by what the remainder would leave of the density's residual.
    search, previous, remainder = y, math.inf, respond(charge)
    kept = [remainder, metal, vacuum, kerker]
    [error] = runner.run(remainder.map(_left, root).total(), keep=kept)
    for _ in range(_MAX_STEPS):
        if error <= relative_error**2 * charge_squared:
            break
        estimate = approximate_inverse(remainder)
        size = _dot(remainder, estimate)
        search = estimate.map(plus_multiple, size, previous, search)
        image = search.map(np.add, respond(root.map(np.multiply, search)))
        curvature = _dot(search, image)
        y = y.map(plus_multiple, size, curvature, search)
        remainder = remainder.map(_minus, size, curvature, image)
        previous, error = runner.run(
            size, remainder.map(_left, root).total(), keep=[y, remainder, search]
        )
    return root.map(_induced, y)


def _dot(first: Field, second: Field) -> Lazy:
    return first.map(dot, second).total()


def _minus(block: Array, numerator: float, denominator: float, addend: Array) -> Array:
    return plus_multiple(block, -numerator, denominator, addend)


def _metal_weight(states: Array, typical: float) -> Array:
    """A weight that is √(typical/states) in the metal, and falls to zero in vacuum."""
    share = states / typical
    return np.sqrt(share) / np.maximum(share, _METAL)


def _vacuum_weight(states: Array, typical: float) -> Array:
    return np.maximum(1 - states / (_METAL * typical), 0)


def _kerker(interaction: Array, region: Region, typical: float, for_mean: float) -> Array:
    """Kerker's factor 1/(1 + typical v). Where v(0) = 0, as in a crystal, `for_mean` is used."""
    factors = 1 / (1 + typical * interaction)
    if not any(part.start for part in region) and not interaction.flat[0]:
        factors.flat[0] = 1 / (1 + typical * for_mean)
    return factors


def _blend(block: Array, vacuum: Array, metal: Array, screened: Array) -> Array:
    return vacuum * block + metal * screened


def _left(remainder: Array, root: Array) -> float:
    weighted = root * remainder
    return dot(weighted, weighted)


def _induced(root: Array, y: Array) -> Array:
    return (-root * y).astype(np.float32)
