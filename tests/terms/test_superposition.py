"""Sums of spherical functions on a block, beside plain sums over its points."""

import numpy as np
import pytest

from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, Sites, forces_and_virial, overlaps, superpose

RADII, DECAYS = np.array([2.9, 1.7]), np.array([0.4, 3.0])


@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 2, 3), (5, 11, 8), (6, 7, 21)])
def test_a_block_of_any_shape_has_the_plain_sums(shape):
    """The functions end in a step, and the cell is oblique. Some sites lie outside the block."""
    generator = np.random.default_rng(0)
    cell = 9 * np.eye(3) + generator.normal(size=(3, 3))
    grid = Grid(cell, (30, 28, 32), (True,) * 3, np.zeros(3))
    region = tuple(slice(4, 4 + length) for length in shape)
    kinds, weights = generator.integers(2, size=20), generator.normal(size=20)
    sites = Sites(generator.uniform(0, np.add(shape, 8), (20, 3)), kinds, np.arange(20))
    functions = [lambda r, decay=decay: np.exp(-decay * r**2) for decay in DECAYS]
    arguments = region, sites, grid, Profiles.tabulate(functions, RADII)

    points = 4 + np.indices(shape).reshape(3, -1).T
    offsets = (points - sites.coordinates[:, None]) @ grid.steps
    squares, decays = np.vecdot(offsets, offsets), DECAYS[kinds, None]
    values = np.exp(-decays * squares) * (squares < RADII[kinds, None] ** 2)
    assert values.any()
    assert superpose(*arguments, weights).ravel() == pytest.approx(weights @ values, abs=1e-11)

    block = generator.normal(size=shape)
    weighted = values * block.ravel() * grid.point_volume
    assert overlaps(block, *arguments)[1] == pytest.approx(weighted.sum(axis=1), abs=1e-11)
    gradients = -2 * (decays * weighted)[..., None] * offsets
    forces, virial = forces_and_virial(block, *arguments)
    assert forces == pytest.approx(gradients.sum(axis=1), abs=1e-9)
    assert virial == pytest.approx(np.einsum("spi,spj->ij", gradients, offsets), abs=1e-9)
