"""The ions that need no file."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from ase.data import atomic_numbers

from stdask.errors import InputError
from stdask.pseudopotentials import radial
from stdask.pseudopotentials.soft_ion import shipped_ions
from stdask.pseudopotentials.species import Species

# Steps per width of a Gaussian, and the widths after which it has fallen below 1e-8.
_GAUSSIAN_STEPS = 40
_GAUSSIAN_REACH = 7
# The checksum of the built-in sodium. Results of stdask 0.1.0, whose sodium differs, have none.
WITH_ERRATUM = "built-in, with the erratum of 1996"


def builtin_species(symbol: str) -> Species | None:
    """The built-in pseudopotential of an element, if it has one."""
    if symbol in _PUBLISHED:
        return _PUBLISHED[symbol]()
    return _fitted(symbol) if symbol in shipped_ions() else None


def builtin_symbols() -> list[str]:
    return sorted({*_PUBLISHED, *shipped_ions()}, key=atomic_numbers.__getitem__)


def gaussian_nucleus(symbol: str, width: float) -> Species:
    """The bare nucleus, smeared to a Gaussian: v(r) = −Z erf(r/(√2 w))/r."""
    charge = atomic_numbers.get(symbol, 0)
    if not charge:
        raise InputError(f"a Gaussian nucleus needs a chemical element, and {symbol!r} is none")
    if not 0 < width < math.inf:
        raise InputError(f"the Gaussian nucleus of {symbol} needs a positive width, not {width}")
    radii = width * np.linspace(0, _GAUSSIAN_REACH, _GAUSSIAN_REACH * _GAUSSIAN_STEPS + 1)
    potential = -charge * radial.gaussian_coulomb(radii, width)
    source = f"Gaussian nucleus of width {width:g} bohr"
    return Species(symbol, float(charge), radii, potential, source)


@cache
def _fitted(symbol: str) -> Species:
    return shipped_ions()[symbol].species("built-in (fitted to Kohn–Sham with SPMS)", "lda")


@cache
def _aluminium() -> Species:
    """v(q) = −(4π/q²) [(Z − AR) cos qR + A sin(qR)/q] exp(−(q/3.5)⁶)."""
    valence, depth, core = 3.0, 0.1107, 1.15
    q = radial.VALENCE_WAVE_NUMBERS[1] * np.arange(1, 321)
    bracket = (valence - depth * core) * np.cos(q * core) + depth * np.sin(q * core) / q
    v = -4 * np.pi / q**2 * bracket * np.exp(-((q / 3.5) ** 6))
    at_zero = 2 * np.pi * core**2 * (valence - 2 / 3 * depth * core)
    form_factor = np.append(at_zero, v + 4 * np.pi * valence / q**2)
    form_factor = form_factor[: len(radial.VALENCE_WAVE_NUMBERS)]
    radii, potential = radial.to_real_space(np.append(0, q), np.append(0, v), valence)
    source = "built-in (Goodwin–Needs–Heine)"
    table = radial.shortest_table(radii, potential, valence, form_factor, source)
    return Species("Al", valence, *table, source, "lda")


@cache
def _sodium() -> Species:
    """Sodium of Fiolhais et al., Phys. Rev. B 51, 14001 (1995); erratum, 53, 13193 (1996)."""
    species = evanescent_sodium("built-in (evanescent core)", alpha=3.499, core_radius=0.494)
    return replace(species, checksum=WITH_ERRATUM)


def evanescent_sodium(source: str, alpha: float, core_radius: float) -> Species:
    """v(r) = −(Z/R) {[1 − (1 + βx) exp(−αx)]/x − A exp(−x)}, with x = r/R."""
    valence = 1.0
    beta = (alpha**3 - 2 * alpha) / (4 * (alpha**2 - 1))
    amplitude = alpha**2 / 2 - alpha * beta
    radii = np.arange(0, 16, radial.STEP)
    x = radii / core_radius
    screened = np.append(alpha - beta, (1 - (1 + beta * x) * np.exp(-alpha * x))[1:] / x[1:])
    potential = -valence / core_radius * (screened - amplitude * np.exp(-x))
    form_factor = radial.to_form_factor(radii, potential, valence, radial.VALENCE_WAVE_NUMBERS)
    table = radial.shortest_table(radii, potential, valence, form_factor, source)
    return Species("Na", valence, *table, source, "lda")


def _goedecker_teter_hutter(symbol: str, c1: float, c2: float) -> Species:
    """v(r) = −Z erf(x/√2)/r + (C1 + C2 x²) exp(−x²/2), with x = r/0.2."""
    width = 0.2
    nucleus = gaussian_nucleus(symbol, width)
    x = nucleus.radii / width
    potential = nucleus.potential + (c1 + c2 * x**2) * np.exp(-(x**2) / 2)
    source = "built-in (Goedecker–Teter–Hutter)"
    return Species(symbol, nucleus.valence, nucleus.radii, potential, source, "lda")


_PUBLISHED: dict[str, Callable[[], Species]] = {
    "H": partial(_goedecker_teter_hutter, "H", -4.18023680, 0.72507482),
    "He": partial(_goedecker_teter_hutter, "He", -9.11202340, 1.69836797),
    "Na": _sodium,
    "Al": _aluminium,
}
