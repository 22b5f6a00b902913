"""A functional of the electron gas, point by point, and the choice of one by its name."""

from typing import Protocol

from stdask.arrays import Array
from stdask.terms.xc.lda import Correlation, Lda
from stdask.terms.xc.libxc import Libxc
from stdask.terms.xc.pbe import Pbe


class Functional(Protocol):
    """An energy per volume e(n, σ), where σ is the squared gradient, in libxc's conventions."""

    @property
    def needs_gradient(self) -> bool: ...

    def __call__(self, densities: Array, sigma: Array) -> tuple[float, Array, Array]:
        """Σ e over the points, ∂e/∂n and ∂e/∂σ. The arguments may be overwritten with the results.

        `densities` are positive, in the row n or the rows n↑, n↓. `sigma` has the row |∇n|², or the
        rows ∇n↑·∇n↑, ∇n↑·∇n↓, ∇n↓·∇n↓; it has none unless the functional `needs_gradient`.
        """


_BUILT_IN: dict[str, Functional] = {
    "exchange": Lda(Correlation.NONE),
    "lda": Lda(Correlation.PERDEW_ZUNGER),
    "lda-pw": Lda(Correlation.PERDEW_WANG),
    "pbe": Pbe(),
}


def functional_named(name: str, temperature: float | None = None) -> Functional:
    return _BUILT_IN.get(name) or Libxc.named(name.split("+"), temperature)
