"""The keys of collinear spin, resolved into the first guess's moments and a filling."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.data import ground_state_magnetic_moments

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.settings import Settings, SystemSettings
from stdask.pseudopotentials.ions import Ions
from stdask.system.elements import MAGNETIC, NONMETALS
from stdask.system.filling import Filling, GivenMu
from stdask.system.structure import Structure

# Starting moments in Bohr magnetons. They lie a little above each metal's own, from where the loop
# finds its way down. An unpolarised start would stay unpolarised.
_METALLIC_MOMENTS = {"Cr": 3.0, "Mn": 3.5, "Fe": 3.0, "Co": 2.0, "Ni": 1.0}
# Other atoms start from this share of their free moment, which grows in a radical and else fades.
_SEED = 0.3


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


def atomic_moments(
    settings: Settings, structure: Structure, ions: Ions, has_orbitals: bool
) -> Array | None:
    """Each atom's starting moment in Bohr magnetons, or None without spin."""
    system = settings.system
    if not system.spin:
        return None
    given, symbols = system.magnetic_moments, [species.symbol for species in ions.species]
    if given is None and structure.magnetic_moments is not None:
        moments = structure.magnetic_moments
        if structure.moments_are_shares:
            # Files often give a share of 1, but the semicore electrons of a valence stay paired.
            most = _free_moments(structure, ions) + 1
            moments = np.clip(moments * ions.valences, -most, most)
    elif given is None:
        moments = np.array([*moments_by_element(ions).values()])[ions.kinds]
        if has_orbitals and system.magnetization is None:
            moments = _with_open_shells(moments, structure, ions, bool(settings.method.metal))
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


def moments_by_element(ions: Ions) -> dict[str, float]:
    return {
        species.symbol: min(_METALLIC_MOMENTS.get(species.symbol, 0.0), species.valence)
        for species in ions.species
    }


def _with_open_shells(moments: Array, structure: Structure, ions: Ions, is_metal: bool) -> Array:
    """Starting moments by Hund's rule for lone atoms and magnetic ions, and a seed for others."""
    free, is_magnetic = _free_moments(structure, ions), ions.among(MAGNETIC)
    if len(ions) == 1 and structure.is_isolated:
        return free
    if is_magnetic.any():
        return np.where((moments > 0) & is_metal, moments, free * is_magnetic)
    return _SEED * free if structure.is_isolated or ions.among(NONMETALS).any() else moments


def _free_moments(structure: Structure, ions: Ions) -> Array:
    """Each free atom's moment, but at least 1, since any element's ion may have an open shell."""
    return np.clip(ground_state_magnetic_moments[structure.numbers], 1, ions.valences)


def model_moment(system: SystemSettings, particles: float) -> Array | None:
    """The starting moment of a model's whole gas, as an array of one, or None without spin."""
    if not system.spin:
        return None
    moment = 0.0 if system.magnetic_moments is None else system.magnetic_moments
    if not isinstance(moment, float) or abs(moment) > particles * (1 + 1e-3):
        raise InputError(
            "system.magnetic_moments: a model takes one number, the magnetization to start from, "
            f"of at most its {particles:.4g} particles"
        )
    return np.array([moment])


def spin_summary(
    system: SystemSettings, moments: Array, ions: Ions | None, start: Path | None
) -> str:
    """The set-up's printed line on spin. `start` is a result that hands on its spin density."""
    fixed = system.magnetization
    state = "free magnetization" if fixed is None else f"magnetization fixed at {fixed:g}"
    if start:
        return f"{state}, from the spin density of {start.name} if it has one"
    if not moments.any():
        hint = "; it starts and stays at zero unless magnetic_moments are given"
        return state + (hint if fixed is None else "")
    if ions is None:
        return f"{state}, from {moments[0]:g}"
    starts = []
    for kind, species in enumerate(ions.species):
        if (values := moments[ions.kinds == kind]).any():
            low, high = f"{values.min():.3g}", f"{values.max():.3g}"
            starts.append(f"{species.symbol} {low}" + ("" if low == high else f" to {high}"))
    return f"{state}, from the moments {', '.join(starts)}"
