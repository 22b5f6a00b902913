"""The forms of the terms that keep a large grid cheap, against the plain ones."""

import numpy as np
import pytest

from stdask.parallel import spectral
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.system.grid import Grid
from stdask.system.pairs import Coulomb
from stdask.terms.hartree import Hartree
from stdask.terms.parts import Density
from stdask.terms.xc.interpolation import Interpolation, interpolated, transposed

FINE, COARSE = (40, 27, 16), (30, 20, 12)
AXES = [
    Interpolation.onto(3, 14, *sizes, np.dtype(float)) for sizes in zip(FINE, COARSE, strict=True)
]


@pytest.mark.parametrize("chunk", [(11, 14, 9), (4, 14, 9), (6, 5, 4)])
def test_an_open_box_is_solved_alike_in_slabs_and_in_pencils(chunk, monkeypatch):
    grid = Grid(np.diag([5.0, 6, 4]), (11, 14, 9), (False,) * 3, np.zeros(3))
    layout, charge = Layout.regular(grid.shape, chunk), np.random.default_rng(0).random(grid.shape)

    def potential(kind):
        term = Hartree.on(grid, layout, Coulomb())
        assert type(term.spectrum) is kind
        _, potential = term(Density.of(Field.from_array(charge, layout)))
        return Threads(2).run(potential.total.gathered())[0]

    in_slabs = potential(spectral.OctantSpectrum)
    monkeypatch.setattr(spectral, "_MOST_SLABS", 0)
    assert in_slabs == pytest.approx(potential(spectral.GridSpectrum), rel=1e-12)


@pytest.mark.parametrize(
    ("waves", "error"), [((0, 0, 0), 1e-6), ((3, 2, 1), 1e-5), ((8, 5, 3), 2e-4)]
)
def test_a_wave_is_interpolated_with_its_gradient(waves, error):
    def phases(indices, shape):
        return sum(
            2 * np.pi * k * i / n for k, i, n in zip(waves, np.ix_(*indices), shape, strict=True)
        )

    block = np.cos(phases([np.r_[axis.sources] for axis in AXES], COARSE))
    values, gradient = interpolated(block, AXES, True)
    exact = phases([np.arange(3, 14)] * 3, FINE)
    assert values == pytest.approx(np.cos(exact), abs=error)
    slopes = np.multiply.outer(-2 * np.pi * np.divide(waves, FINE), np.sin(exact))
    assert gradient == pytest.approx(slopes, abs=3 * error)


def test_the_way_back_is_the_transpose():
    generator = np.random.default_rng(0)
    block = generator.normal(size=[axis.values.shape[1] for axis in AXES])
    results = interpolated(block, AXES, True)
    weights = [generator.normal(size=result.shape) for result in results]
    back = transposed(*weights, AXES)
    assert np.vdot(back, block) == pytest.approx(sum(map(np.vdot, weights, results)), rel=1e-12)
