"""A histogram that stays the same while the atoms move, so that the time nodes do too.

A fit to the true histogram would change with each geometry, and so would its error in the energy.
That change is no part of the forces. So the nodes of a variational method are fitted to a stand-in,
which has only three traits of the true histogram, each rounded to the rung of a ladder.
"""

import math

import numpy as np

from stdask.solvers.trotter.nodes import FermiEnergies

# The ratio between rungs: for the top energy, and for the matter's density and share of the volume.
_ENERGY_RUNG, _AMOUNT_RUNG = 1.1, 2.0
# The vacuum is spread over this range of μ − V, in hartree, which holds the usual work functions.
_VACUUM_ENERGIES = -0.3, -0.05
# Vacuum has less than this share of the particles' mean density, and fills this share of the cell.
_VACUUM_DENSITY, _LEAST_VACUUM = 1e-3, 0.2
_BINS = 512


def standard_energies(true: FermiEnergies) -> FermiEnergies:
    """The stand-in for the true energies, in a unit volume.

    The volume in which its density exceeds n falls as 1/n², as it does around a bare nucleus.
    """
    gas, shares = true.gas, true.volumes / true.volumes.sum()
    top, density = _rung_above(true.top, gas.smearing), gas.density(true.values) + 1e-100
    is_empty = density < _VACUUM_DENSITY * np.average(density, weights=shares * density)
    has_vacuum = shares[is_empty].sum() > _LEAST_VACUUM
    matter = min(_rounded(shares[~is_empty].sum()), 0.5) if has_vacuum else 1.0
    least = _rounded(shares @ density) / matter / 2

    values = np.linspace(top, min(top, 0) - gas.tail(1e-4), _BINS)
    above = (least / np.maximum(gas.density(values), least)) ** 2
    volumes = matter * np.diff(above[:-1], prepend=0, append=1)
    if has_vacuum:
        values = np.append(values, np.linspace(*_VACUUM_ENERGIES, _BINS))
        volumes = np.append(volumes, np.full(_BINS, (1 - matter) / _BINS))
    return FermiEnergies(gas, values[volumes > 0], volumes[volumes > 0], top, true.is_variational)


def _rounded(amount: float) -> float:
    return _AMOUNT_RUNG ** round(math.log(amount, _AMOUNT_RUNG))


def _rung_above(energy: float, smearing: float) -> float:
    """The next energy of a ladder that is geometric, except within the smearing of zero."""
    scale, step = max(smearing, 1e-30), math.log(_ENERGY_RUNG)
    return scale * math.sinh(step * math.ceil(math.asinh(energy / scale) / step))
