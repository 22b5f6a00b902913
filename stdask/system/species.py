"""One kind of ion, as the electrons see it."""

from dataclasses import dataclass

from stdask.arrays import Array


@dataclass(frozen=True, eq=False)
class Species:
    """A local, spherical potential: `potential` at `radii`, and −valence/r beyond them.

    The radii start at zero and are evenly spaced, finely enough for a cubic spline.
    """

    symbol: str
    valence: float
    radii: Array
    potential: Array
    source: str
    functional: str | None = None
