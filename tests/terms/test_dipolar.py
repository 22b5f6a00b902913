"""The dipolar interaction beside the closed form for a Gaussian cloud, and in a trap."""

import numpy as np
import pytest
from ase.build import bulk

import stdask
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.system.grid import Grid
from stdask.system.pairs import Dipolar
from stdask.terms.hartree import Hartree
from stdask.terms.parts import Density


def anisotropy(ratio):
    """f(κ) of O'Dell, Giovanazzi and Eberlein, Phys. Rev. Lett. 92, 250401 (2004)."""
    root = np.sqrt(1 - ratio**2 + 0j)
    return ((1 + 2 * ratio**2) / root**2 - 3 * ratio**2 * np.arctanh(root) / root**3).real


@pytest.mark.parametrize(("across", "along"), [(0.7, 1.3), (1.2, 0.6)])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_a_gaussian_cloud_has_its_closed_form(across, along, order):
    cell = np.diag([12 * across, 12.5 * across, 12 * along])[order]
    grid = Grid(cell, (30, 32, 36), (False,) * 3, -cell.sum(axis=0) / 2)
    x, y, z = grid.positions(tuple(slice(0, n) for n in grid.shape))
    norm = (2 * np.pi) ** 1.5 * across**2 * along
    cloud = np.exp(-(x**2 + y**2) / (2 * across**2) - z**2 / (2 * along**2)) / norm
    layout = Layout.regular(grid.shape, (16, 32, 20))
    energy, _ = Hartree.on(grid, layout, Dipolar(0.8))(Density.of(Field.from_array(cloud, layout)))
    expected = -0.8 * 2 * np.pi / 3 * anisotropy(across / along) / (2**1.5 * norm)
    assert Threads(2).run(energy)[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_trapped_gas_stretches_along_the_dipoles(sign):
    system = {"cell": [11, 11, 11], "particles": 12, "harmonic": {"frequency": 1}}
    interaction = {"pair": "dipolar", "strength": 0.5 * sign}
    tables = {"grid": {"spacing": 0.4}, "method": {"smearing": 0.5}}
    result = stdask.run({"system": system, "interaction": interaction, **tables})
    x, y, z = (float((result.density * result[axis] ** 2).sum()) for axis in "xyz")
    assert x == pytest.approx(y, rel=1e-4) and sign * (z / x - 1) > 0.05
    assert result.energy_parts["hartree"] < 0


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        ({"cell": [9, 9], "particles": 2}, "three dimensions"),
        ({"structure": bulk("Al")}, "for a model only"),
        ({"cell": [20] * 3, "jellium_sphere": {"rs": 4, "electrons": 2}}, "jellium"),
        (
            {"cell": [[9, 0, 9], [0, 9, 0], [-9, 0, 9]], "particles": 2, "boundary": "open"},
            "one of its vectors along z",
        ),
    ],
)
def test_what_has_no_dipoles_is_refused(system, cause):
    with pytest.raises(stdask.InputError, match=cause):
        stdask.run({"system": system, "interaction": {"pair": "dipolar"}})
