"""The occupation itself as a sum of exponentials, by the trapezoid rule for its Laplace integral.

The density's time nodes are fitted to its integral over all momenta, and would ring at each one.
"""

import math
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.system.fermi_gas import FermiGas

# The sum repeats in the energy, and each image is weaker by exp(−_DAMPING).
_DAMPING = 16.0
# The most nodes, by dimension. They blur a sharp edge over at most 2% of the highest Fermi energy.
_MOST_NODES = {1: 1024, 2: 384, 3: 192}


class StepRule(NamedTuple):
    """The occupation as η(ε) = Re Σ_j w_j exp(τ_j ε), valid for ε up to some top energy."""

    times: Array
    weights: Array
    highest: float
    """The highest kinetic energy that is occupied at all."""

    @classmethod
    def of(cls, gas: FermiGas, top: float) -> "StepRule":
        from scipy.special import erfc

        top, most = max(top, 0.0), _MOST_NODES[gas.dimension]
        period = 2 * top + gas.tail(math.exp(-2 * _DAMPING))
        times = (_DAMPING + 2j * np.pi * (np.arange(most) + 0.5)) / period
        smeared = _smeared(gas, times)
        if (needed := np.abs(smeared) > math.exp(-_DAMPING)).all():
            smeared *= erfc(8 * (np.arange(most) / most - 0.5)) / 2
        weights = 2 / period * smeared / times
        return cls(times[needed], weights[needed], 1.1 * top + gas.tail(1e-7))


def _smeared(gas: FermiGas, times: Array) -> Array:
    """The Laplace transform of the occupation's slope."""
    if gas.occupation == "gaussian" or not gas.smearing:
        return np.exp((gas.smearing * times) ** 2 / 4)
    phase = 1j * np.pi * gas.smearing * times
    return 2 * phase * np.exp(phase) / np.expm1(2 * phase)
