"""One kind of ion, as the electrons see it."""

from dataclasses import dataclass

from stdask.arrays import Array
from stdask.pseudopotentials.radial import to_form_factor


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

    def form_factor(self, q: Array) -> Array:
        """v(q) + 4πZ/q², the transform of the potential without its Coulomb pole."""
        return to_form_factor(self.radii, self.potential, self.valence, q)
