import numpy as np
import pytest
from ase.build import bulk
from cases import icosahedron

import stdask


@pytest.fixture(scope="session")
def results(tmp_path_factory):
    """An oblique crystal by two methods, a cluster away from the origin, and a 2D model."""
    folder = tmp_path_factory.mktemp("results")
    crystal = bulk("NaAl", "cesiumchloride", a=3.7).repeat((2, 1, 1))
    shear = np.array([[0, 0, 0], [1.2, 0, 0], [0.4, 0.7, 0]])
    crystal.set_cell(crystal.cell.array + shear, scale_atoms=True)
    crystal.rattle(0.1, seed=1)
    cluster = icosahedron(2)[:5]
    cluster.translate([3, -7, 11])
    grid = {"shape": [32, 18, 16], "chunks": [13, 18, 7]}
    oblique = {"system": {"structure": crystal}, "grid": grid}
    inputs = {
        "crystal": oblique | {"method": {"halo": 10}},
        "other": oblique | {"method": {"name": "st3p", "halo": 10}},
        "cluster": {"system": {"structure": cluster}, "grid": {"spacing": 0.6}},
        "trap": {
            "system": {"cell": [12, 12], "harmonic": {"frequency": 1}, "particles": 12},
            "method": {"smearing": 0.2},
        },
    }
    for name, tables in inputs.items():
        stdask.run(tables | {"scf": {"tolerance": 1e-2}}, folder / f"{name}.zarr")
    return folder
