"""What Kohn–Sham needs in hot matter, where the outer electrons are nearly an ideal Fermi gas.

workflows/validation/hot_defaults.py measures the errors that these rules leave.
"""

import cmath
import math

import numpy as np
from ase.units import Hartree

from stdask.errors import InputError
from stdask.input.settings import MethodSettings
from stdask.pseudopotentials.atom_model import outer_electrons
from stdask.solvers.interface import Fermions
from stdask.system.balls import gas_density

# At the default tolerance the bands end about this many k_B T above the gas's Fermi energy.
_TAIL = 13.0
# The default cutoff rises by this many k_B T, so that those bands lie well below it.
_CUTOFF_TAIL = 16.0
# A supercell is so many decay lengths of the density matrix thick.
_DECAY_LENGTHS = 8.0
# Atomic orbitals serve up to this k_B T in hartree, 1 eV. At twice that, their error has doubled.
_HOTTEST_IN_ATOMIC_ORBITALS = 0.037


def added_cutoff(settings: MethodSettings) -> float:
    """By how much the default cutoff exceeds that of cold atoms, in hartree."""
    return math.ceil(_CUTOFF_TAIL * settings.smearing) if settings.is_hot else 0.0


def excited_bands(fermions: Fermions, temperature: float) -> float:
    """About how many bands the whole cell needs beyond those that are filled in the cold."""
    fermi_energy = _fermi_energy(fermions)
    hot, cold = (
        gas_density(3, math.sqrt(2 * energy))
        for energy in (fermi_energy + _TAIL * temperature, fermi_energy)
    )
    return (hot - cold) * fermions.grid.volume / 2


def hot_reach(fermions: Fermions, temperature: float) -> float:
    """The thickness in bohr of a supercell that needs no k-points.

    A gas's density matrix falls as exp(−r Im k), where k²/2 = μ + iπT is the first pole of the
    Fermi function. The Fermi energy stands in for μ, which is lower.
    """
    # Vacuum lowers the mean density, but not that of the matter beside it.
    fermi_energy = max(_fermi_energy(fermions), fermions.wave_number**2 / 2)
    return _DECAY_LENGTHS / cmath.sqrt(2 * complex(fermi_energy, math.pi * temperature)).imag


def check_cutoff(cutoff: float, settings: MethodSettings, fermions: Fermions) -> None:
    """Refuse a cutoff below the energies that hot electrons reach."""
    if cutoff < (reach := _fermi_energy(fermions) + _TAIL * settings.smearing):
        raise InputError(
            f"method.cutoff: electrons at {settings.smearing * Hartree:.3g} eV reach energies of "
            f"{reach:.3g} Ha, beyond the cutoff of {cutoff:.3g} Ha; raise it, or leave it and the "
            "grid to their defaults"
        )


def check_atomic_orbitals(settings: MethodSettings) -> None:
    """Refuse atomic orbitals where electrons would fill the high levels that such a basis lacks."""
    if (settings.temperature or 0.0) > _HOTTEST_IN_ATOMIC_ORBITALS:
        raise InputError(
            f"method.basis: atomic orbitals lack the high levels that electrons fill at "
            f"{settings.smearing * Hartree:.3g} eV, and serve only up to "
            f"{_HOTTEST_IN_ATOMIC_ORBITALS * Hartree:.2g} eV; leave it out, for plane waves"
        )


def _fermi_energy(fermions: Fermions) -> float:
    """The Fermi energy of the atoms' outer electrons, if they are spread evenly over the cell."""
    ions = fermions.ions
    assert ions
    electrons = np.bincount(ions.kinds) @ [outer_electrons(species) for species in ions.species]
    return float(electrons / fermions.grid.volume / gas_density(3)) ** (2 / 3) / 2
