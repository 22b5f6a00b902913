"""The xc term on a finer grid than the density's, which its short waves would alias on."""

import math
from dataclasses import dataclass, replace

from stdask.arrays import Shape
from stdask.parallel.field import Components, Node
from stdask.parallel.layout import Layout, split_evenly
from stdask.parallel.lazy import Lazy
from stdask.parallel.spectral import resample
from stdask.terms import Derivatives, Term

# Of the coarse grid's highest wave number. A sharp end would ring far into the vacuum.
_FADE_FROM = 0.8
_LEAST_POINTS, _ENOUGH_CHUNKS = 1 << 18, 64


def fine_layout(layout: Layout, shape: Shape) -> Layout:
    """Of the finer grid. Its chunks are small, so that few of their many arrays live at once."""
    count = min(math.prod(shape) // _LEAST_POINTS, _ENOUGH_CHUNKS)
    if count <= len(layout):
        return layout.scaled_to(shape)
    across = math.isqrt(count)
    return Layout(tuple(map(split_evenly, shape, (count // across, across, 1))))


@dataclass(frozen=True, eq=False)
class Refined(Term):
    """E = term[I n] and V = Iᵀ V_term, for a Fourier interpolation I that no strain changes."""

    term: Term
    layout: Layout
    """That of `term`."""
    name: str = "xc"

    def __call__(self, density: Components) -> tuple[Lazy, Components]:
        energy, potential = self.term(_on(self.layout, density))
        return energy, _on(density[0].layout, potential)

    def derivatives(self, density: Components) -> Derivatives:
        inner = self.term.derivatives(_on(self.layout, density))
        return replace(inner, potential=_on(density[0].layout, inner.potential))

    @property
    def constants(self) -> list[Node]:
        return [*self.term.constants]


def _on(layout: Layout, fields: Components) -> Components:
    return tuple(resample(one, layout.shape, _FADE_FROM).regroup(layout) for one in fields)
