"""The default cutoff of a species whose file recommends none, from its free pseudo-atom."""

import math

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import jv, spherical_jn

from stdask.arrays import Array
from stdask.pseudopotentials.atom_model import guess_density
from stdask.pseudopotentials.species import RadialFunction, Species

ENERGY_ERROR = 1.5e-4
"""Hartree per atom, or 4 meV, that the cutoff leaves of the atom's band energy."""
_LOWEST, _HIGHEST = 6, 400
_RADIUS, _STEP = 9.0, 0.01


def default_cutoff(species: Species) -> float:
    if species.cutoff:
        return species.cutoff
    cutoffs, errors = truncation_errors(species)
    return float(
        np.clip(math.ceil(cutoffs[errors > ENERGY_ERROR].max(initial=0)), _LOWEST, _HIGHEST)
    )


def truncation_errors(species: Species) -> tuple[Array, Array]:
    """Cutoffs, and the kinetic energy that the atom's orbitals have beyond each.

    That is about the energy's error: Rappe et al., Phys. Rev. B 41, 1227 (1990).
    """
    radii = np.arange(_STEP, _RADIUS, _STEP)
    potential, cutoffs = _screened_potential(species, radii), np.geomspace(2, _HIGHEST, 400)
    states = []
    for degree in range(4):
        q = _bessel_zeros(degree, math.ceil(math.sqrt(3 * _HIGHEST) * _RADIUS / math.pi)) / _RADIUS
        basis = radii * spherical_jn(degree, np.outer(q, radii))
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
        matrix = np.diag(q**2 / 2) + (basis * potential) @ basis.T
        for one in species.projectors:
            if one.angular_momentum == degree:
                overlap = basis @ (radii * one.beta(radii))
                matrix += one.strength * _STEP * np.outer(overlap, overlap)
        energies, vectors = np.linalg.eigh(matrix)
        for energy, vector in zip(energies[:4], vectors.T, strict=False):
            beyond = np.cumsum((vector**2 * q**2 / 2)[::-1])[::-1]
            states.append((energy, 4 * degree + 2, np.interp(cutoffs, q**2 / 2, beyond)))
    errors, left = np.zeros_like(cutoffs), species.valence
    for _, room, error in sorted(states, key=lambda state: state[0]):
        errors, left = errors + min(room, left) * error, max(left - room, 0)
    return cutoffs, errors


def _screened_potential(species: Species, radii: Array) -> Array:
    """With the Hartree and exchange potentials of the atom's guessed density."""
    inside = RadialFunction(species.radii, species.potential)(radii)
    local = np.where(radii <= species.radii[-1], inside, -species.valence / radii)
    density = np.maximum(guess_density(species, radii), 0)
    within, moment = (
        cumulative_trapezoid(4 * np.pi * radii**power * density, radii, initial=0)
        for power in (2, 1)
    )
    if species.core_density:
        density = density + np.maximum(species.core_density(radii), 0)
    return local + within / radii + moment[-1] - moment - np.cbrt(3 / np.pi * density)


def _bessel_zeros(degree: int, count: int) -> Array:
    """Of j_l, by Newton's method from McMahon's expansion."""
    zeros = np.pi * (np.arange(1, count + 1) + degree / 2)
    zeros -= degree * (degree + 1) / (2 * zeros)
    for _ in range(3):
        zeros += jv(degree + 0.5, zeros) / jv(degree + 1.5, zeros)
    return zeros
