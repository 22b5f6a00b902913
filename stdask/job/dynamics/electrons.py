"""The default temperature of the electrons in a trajectory: that of the atoms, if they are warm.

Cooler atoms leave the smearing to the method, which may widen it as the levels show the need.
"""

import numpy as np
from ase.units import Hartree, kB

from stdask.input.md import HOT
from stdask.input.methods import KINETIC_FUNCTIONALS
from stdask.input.settings import Settings
from stdask.job.dynamics.freedom import Freedom
from stdask.orbitals.occupations import BROAD_WIDTH

# The median of m v² among atoms at the temperature T, in k_B T: that of χ² with three degrees.
_MEDIAN_PER_KT = 2.366


def with_warm_electrons(settings: Settings) -> Settings:
    """The input with a Fermi–Dirac smearing of `md.temperature`, as far as it leaves that open."""
    method, temperature = settings.method, settings.md.temperature
    if temperature <= BROAD_WIDTH:
        return settings
    has_width = not settings.leaves_open("method.smearing")
    if method.name in KINETIC_FUNCTIONALS:
        if temperature > HOT and not has_width:
            raise settings.fault(
                f'md.temperature of {_in_kelvin(temperature)} needs hot electrons, but "'
                f'{method.name}" is for their ground state; take the method "stv" or "kohn-sham", '
                "or set method.smearing = 0 to keep them cold"
            )
        return settings
    if settings.leaves_open("method.occupation"):
        if has_width and method.smearing <= BROAD_WIDTH:
            return settings
    elif method.occupation != "fermi-dirac":
        return settings
    width = method.smearing if has_width else temperature
    return settings.with_keys({"method.occupation": "fermi-dirac", "method.smearing": width})


def check_hot_velocities(settings: Settings, freedom: Freedom) -> None:
    """Refuse bulk matter whose given velocities are hot, if its electrons would stay cold unasked.

    The median atom decides, for a few fast ones, as in a cascade, do not heat the electrons.
    """
    structure = freedom.start
    is_open = all(map(settings.leaves_open, ("md.temperature", "method.smearing")))
    if structure.velocities is None or structure.vacuum_axes or not is_open:
        return
    squares = freedom.masses * (structure.velocities**2).sum(axis=1)
    if np.median(squares) > _MEDIAN_PER_KT * HOT:
        found = _in_kelvin(freedom.temperature(structure.velocities))
        raise settings.fault(
            f"the structure's velocities are those of {found}; set md.temperature near that to "
            "make the electrons as hot, or else set method.smearing"
        )


def _in_kelvin(temperature: float) -> str:
    return f"{temperature * Hartree / kB:,.0f} K"
