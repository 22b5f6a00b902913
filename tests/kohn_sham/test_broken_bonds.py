"""A stretched or twisted bond gets the antiparallel moments that a user would have given it."""

from unittest.mock import patch

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Hartree

import stdask
from stdask.input.input_file import load_settings
from stdask.job.diagnosis import broken_bond
from stdask.setup.resolve import resolve
from stdask.structures.molecules import is_molecular

METHOD = {"name": "kohn-sham", "basis": "dzp", "cutoff": 8}


def tables(atoms, **system):
    return {"system": {"structure": atoms, "vacuum": 5, **system}, "method": METHOD}


def hydrogen(length):
    return Atoms("H2", [(0, 0, 0), (0, 0, length)])


def twisted_ethylene():
    atoms = molecule("C2H4")
    atoms.rotate_dihedral(2, 0, 1, 4, 90, indices=[4, 5])
    return atoms


def test_twisted_ethylene_gives_up_its_triplet():
    rough = {"scf": {"tolerance": 1e-3}, "method": METHOD | {"cutoff": 14}}
    found = stdask.run(tables(twisted_ethylene()) | rough)
    given = stdask.run(tables(twisted_ethylene(), magnetic_moments=[1, -1, 0, 0, 0, 0]) | rough)
    assert found.energy == pytest.approx(given.energy, abs=1e-4)
    assert found.local_moments[0] > 0.5 and found.local_moments[1] < -0.5


def test_a_batch_labels_a_stretched_bond_even_from_a_warm_start():
    frames = [hydrogen(1.4), hydrogen(1.8)]
    labels = stdask.batch(tables(frames))
    given = stdask.run(tables(frames[1], magnetic_moments=[1, -1]))
    assert np.isnan(labels.site_moments[:2]).all() and given.absolute_magnetization > 1
    assert labels.frame_energy[1] == pytest.approx(given.energy, abs=1e-6)


@pytest.mark.parametrize(("length", "system"), [(0.74, {}), (1.8, {"spin": False})])
def test_a_sound_bond_or_a_forbidden_spin_gets_no_second_try(length, system):
    with patch.object(broken_bond, "_antiparallel_moments") as looked:
        assert not stdask.run(tables(hydrogen(length), **system)).revisions
    looked.assert_not_called()


def test_a_dynamics_finds_the_broken_bond_and_resumes_with_it(tmp_path):
    atoms = hydrogen(1.56)
    atoms.set_velocities([(0, 0, -1.2), (0, 0, 1.2)])
    for steps in (2, 3):
        md = {"ensemble": "nve", "timestep": "0.3 fs", "steps": steps}
        result = stdask.md(tables(atoms) | {"md": md}, tmp_path / "md.zarr", resume=steps > 2)
    assert result.absolute_magnetization > 0.9
    assert np.ptp(result.step_conserved_energy.values) * Hartree < 0.01
    assert result.force_error is None  # The last step has converged.


def test_a_network_of_bonds_is_no_molecular_matter():
    water = molecule("H2O", cell=[3.1] * 3, pbc=True)
    water.wrap()
    for atoms, expected in ((water, True), (bulk("C"), False)):
        setup = resolve(load_settings({"system": {"structure": atoms}, "method": METHOD}))
        assert is_molecular(setup.structure) is expected
