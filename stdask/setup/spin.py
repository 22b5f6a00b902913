"""The keys of collinear spin, resolved into the first guess's moments and a filling."""

import math
from dataclasses import replace

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.settings import SystemSettings
from stdask.pseudopotentials.ions import Ions
from stdask.system.filling import Filling, GivenMu
from stdask.system.structure import Structure

# An unpolarised start stays unpolarised, which would silently miss these elements' magnetism.
# They start a little above their moments in the metal, from where the loop finds its way down.
_MAGNETIC_ELEMENTS = {"Cr": 3.0, "Mn": 3.5, "Fe": 3.0, "Co": 2.0, "Ni": 1.0}


def with_magnetization(filling: Filling, system: SystemSettings) -> Filling:
    if system.magnetization is None:
        return filling
    if isinstance(filling, GivenMu):
        raise InputError("system.magnetization: needs a fixed number of particles in place of mu")
    if abs(system.magnetization) > filling.particles * (1 + 1e-12):
        raise InputError(
            f"system.magnetization: {system.magnetization:g} is more than the "
            f"{filling.particles:g} particles can have"
        )
    return replace(filling, magnetization=system.magnetization)


def atomic_moments(system: SystemSettings, structure: Structure, ions: Ions) -> Array | None:
    """What each atom starts from, if there is spin."""
    if not system.spin:
        return None
    given, symbols = system.magnetic_moments, [species.symbol for species in ions.species]
    if given is None and structure.magnetic_moments is not None:
        moments = structure.magnetic_moments
    elif given is None:
        moments = np.array([_MAGNETIC_ELEMENTS.get(symbol, 0.0) for symbol in symbols])[ions.kinds]
        moments = np.minimum(moments, ions.valences)
    elif isinstance(given, dict):
        if absent := sorted(given.keys() - set(symbols)):
            raise InputError(f"system.magnetic_moments: the structure has no {', '.join(absent)}")
        moments = np.array([given.get(symbol, 0.0) for symbol in symbols])[ions.kinds]
    else:
        unit = len(ions) // math.prod(system.repeat or ())
        if isinstance(given, tuple) and len(given) not in (unit, len(ions)):
            raise InputError(
                f"system.magnetic_moments: has {len(given)} entries for {unit} atoms; give one "
                "for each atom, or a table by element"
            )
        moments = np.tile(given, len(ions) // np.size(given))
    for atom in np.flatnonzero(np.abs(moments) > ions.valences)[:1]:
        species = ions.species[ions.kinds[atom]]
        raise InputError(
            f"system.magnetic_moments: {moments[atom]:g} for atom {atom} is more than the "
            f"{species.valence:g} valence electrons of {species.symbol} can have"
        )
    return moments


def model_moment(system: SystemSettings, particles: float) -> Array | None:
    """The one moment that a model's whole gas starts from, if there is spin."""
    if not system.spin:
        return None
    moment = 0.0 if system.magnetic_moments is None else system.magnetic_moments
    if not isinstance(moment, float) or abs(moment) > particles * (1 + 1e-3):
        raise InputError(
            "system.magnetic_moments: a model takes one number, the magnetization to start from, "
            f"of at most its {particles:.4g} particles"
        )
    return np.array([moment])


def spin_summary(system: SystemSettings, moments: Array, ions: Ions | None) -> str:
    """What is fixed, and where the loop starts."""
    fixed = system.magnetization
    state = "free magnetization" if fixed is None else f"magnetization fixed at {fixed:g}"
    if not moments.any():
        hint = "; it starts and stays at zero unless magnetic_moments are given"
        return state + (hint if fixed is None else "")
    if ions is None:
        return f"{state}, from {moments[0]:g}"
    starts = []
    for kind, species in enumerate(ions.species):
        own = moments[ions.kinds == kind]
        span = f"{own.min():g} to {own.max():g}" if np.ptp(own) else f"{own[0]:g}"
        starts += [f"{species.symbol} {span}"] if own.any() else []
    return f"{state}, from the moments {', '.join(starts)}"
