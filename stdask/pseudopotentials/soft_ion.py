"""The analytic form of the local potentials that stdask fits, and the table of those it ships."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite import hermval

from stdask.arrays import Array
from stdask.pseudopotentials import radial
from stdask.pseudopotentials.species import Species

FIT_ELEMENTS = (
    "Li Be Na Mg Al Si P K Ca Zn Ga Ge As Se Rb Sr Cd In Sn Sb Te Cs Ba Tl Pb Bi".split()  # noqa: SIM905
)
"""The elements whose outer s and p electrons see nearly the same potential."""
SHIPPED = Path(__file__).with_name("soft_ions.json")
# The widths after which the potential is −Z/r, whatever its coefficients.
_REACH = 8


class SoftIon(NamedTuple):
    """v(q) = 4πZ w² exp(−s) (−1/(2s) + c₀ + c₁ s + c₂ s² + …), with s = q²w²/2.

    This is the local part of Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996), but several
    times as wide, so that a coarse grid resolves it. Only c₀ acts on a uniform gas.
    """

    symbol: str
    valence: float
    width: float
    """w, in bohr."""
    coefficients: tuple[float, ...]

    def potential(self, radii: Array) -> Array:
        """v(r). The transform of sᵏ exp(−s) is (−¼)ᵏ H₂ₖ₊₁(x) exp(−x²)/2x, at x = r/√2 w."""
        x = np.maximum(radii, 1e-9) / (np.sqrt(2) * self.width)
        series = np.zeros(2 * len(self.coefficients))
        series[1::2] = self.coefficients * (-0.25) ** np.arange(len(self.coefficients))
        core = hermval(x, series) * np.exp(-(x**2)) / (np.sqrt(2 * np.pi) * self.width * x)
        return self.valence * (core - radial.gaussian_coulomb(radii, self.width))

    def species(self, source: str, functional: str) -> Species:
        radii = np.arange(0, _REACH * self.width, radial.STEP)
        potential, q = self.potential(radii), radial.VALENCE_WAVE_NUMBERS
        form_factor = radial.to_form_factor(radii, potential, self.valence, q)
        table = radial.shortest_table(radii, potential, self.valence, form_factor, source)
        return Species(self.symbol, self.valence, *table, source, functional)


@cache
def shipped_ions() -> dict[str, SoftIon]:
    """The potentials that `workflows/potentials/fit_table.py` has fitted, for the LDA."""
    rows = json.loads(SHIPPED.read_text("utf-8"))
    return {
        symbol: SoftIon(symbol, valence, width, tuple(coefficients))
        for symbol, (valence, width, *coefficients) in rows.items()
    }
