"""Power laws through measured points."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import linregress

from stdask.arrays import Array


@dataclass(frozen=True)
class PowerLaw:
    """y = prefactor · x^exponent. A value that the points do not determine is NaN."""

    prefactor: float = math.nan
    exponent: float = math.nan
    error: float = math.nan
    """The exponent's standard error, from the scatter of three or more points about the line."""

    def __call__(self, x: Array) -> Array:
        return self.prefactor * np.asarray(x, float) ** self.exponent

    def __str__(self) -> str:
        return f"{self.exponent:.3f}" + ("" if math.isnan(self.error) else f" ± {self.error:.3f}")


def fit_power_law(x: Array, y: Array) -> PowerLaw:
    """Least squares in the logarithms, which gives each point the same relative error."""
    if len(np.unique(x)) < 2:
        return PowerLaw()
    line = linregress(np.log(x), np.log(y))
    error = float(line.stderr) if len(x) > 2 else math.nan
    return PowerLaw(math.exp(line.intercept), float(line.slope), error)
