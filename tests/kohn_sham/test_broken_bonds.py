"""A stretched or twisted bond gets the antiparallel moments that a user would have given it."""

from unittest.mock import patch

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Hartree

import stdask
from stdask.errors import RunError
from stdask.input.input_file import load_settings
from stdask.job.diagnosis import broken_bond
from stdask.job.diagnosis.antiparallel import alternating_signs
from stdask.job.diagnosis.low_spin import MOMENTS
from stdask.job.diagnosis.revision import Revision
from stdask.job.studies.placement import _with_earlier_ends
from stdask.setup.resolve import resolve
from stdask.solvers.kohn_sham.atomic_orbitals import choice
from stdask.solvers.kohn_sham.atomic_orbitals.clusters import method as clusters
from stdask.structures.molecules import is_molecular

METHOD = {"name": "kohn-sham", "basis": "dzp", "cutoff": 8}


def tables(atoms, **system):
    return {"system": {"structure": atoms, "vacuum": 5, **system}, "method": METHOD}


def hydrogen(length):
    return Atoms("H2", [(0, 0, 0), (0, 0, length)])


def hydrogens(*lengths, **cell):
    """Molecules of these lengths side by side, 3.5 Å apart."""
    pairs = [[(3.5 * n, 0, -d / 2), (3.5 * n, 0, d / 2)] for n, d in enumerate(lengths)]
    return Atoms(f"H{2 * len(lengths)}", np.concatenate(pairs), **cell)


def liquid(length):
    return hydrogens(length, 0.75, 0.75, cell=[10.5, 4.5, 5.5], pbc=True)


def rough_run(atoms, method=None, **system):
    box = {} if atoms.pbc.any() else {"vacuum": 5}
    system, method = {"structure": atoms, **box, **system}, METHOD | (method or {})
    return stdask.run({"system": system, "method": method, "scf": {"tolerance": 1e-3}})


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
    with patch.object(broken_bond, "_wanted_moments") as looked:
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


@pytest.mark.parametrize(
    ("atoms", "moments"),
    [
        (hydrogens(2.0, 2.3) + Atoms("H", [(7, 0, 1.5)], magmoms=[1]), [-1, 1, 1, -1, 1]),
        (Atoms("OH", [(0, 0, 0), (0, 0, 2.0)]), [2, -1]),
    ],
    ids=["two bonds beside a stated radical", "in a radical"],
)
def test_bonds_break_together_and_in_radicals(atoms, moments):
    method = {"cutoff": 14} if "O" in atoms.symbols else {}
    found, given = rough_run(atoms, method), rough_run(atoms, method, magnetic_moments=moments)
    assert "system.magnetic_moments" in found.revisions
    assert found.energy == pytest.approx(given.energy, abs=1e-4)


def test_a_sound_radical_gets_no_second_try():
    with patch.object(broken_bond, "_wanted_moments") as looked:
        assert rough_run(hydrogen(1.06), charge=1).magnetization == pytest.approx(1)
    looked.assert_not_called()


def test_fragments_give_way_to_the_whole_cell_when_a_bond_breaks(monkeypatch):
    monkeypatch.setattr(choice, "WORTH_CLUSTERS", 0.0)
    atoms, method = liquid(2.1), {"kpoints": [1, 1, 1]}
    settings = load_settings({"system": {"structure": atoms}, "method": METHOD | method})
    assert resolve(settings).method.is_cut
    found = rough_run(atoms, method)
    given = rough_run(atoms, method, magnetic_moments=[1, -1, 0, 0, 0, 0])
    assert found.settings["method"]["halo"] == "inf" and found.absolute_magnetization > 1
    assert found.energy == pytest.approx(given.energy, abs=1e-4)


def test_fragments_that_cannot_count_the_spin_stop_and_name_the_halo(monkeypatch):
    monkeypatch.setattr(clusters, "_COUNT_ERROR", 0.1)  # as if there were 3,000 electrons
    with pytest.raises(RunError, match=r"a bond of atom 1 \(H\) has broken.*halo = 11"):
        rough_run(liquid(2.1), {"fragment": 10, "smearing": 0.001})


@pytest.mark.parametrize("seed", range(3))
def test_signs_alternate_across_any_face_and_leave_a_triplet_alone(seed):
    random = np.random.default_rng(seed)
    # A triplet O₂, an H that has left it, and far away a stretched H₂.
    places = [(0, 0, 0), (0, 0, 1.2), (0, 0, 3.2), (8, 8, 8), (8, 10, 8)]
    atoms = Atoms("O2H3", places, cell=[(16, 0, 0), (5, 16, 0), (0, -4, 16)], pbc=True)
    atoms.rotate(random.uniform(0, 360), random.normal(size=3), rotate_cell=True)
    atoms.translate(random.normal(size=3))
    atoms.wrap()
    order = random.permutation(5)
    settings = load_settings({"system": {"structure": atoms[order]}, "method": METHOD})
    is_end, moments = np.arange(5) >= 2, np.array([1, 1, 1, 0, 0])
    signs = alternating_signs(resolve(settings).structure, is_end[order], moments[order])
    signs = signs[np.argsort(order)]
    assert signs[:3].tolist() == [1, 1, -1] and signs[3] * signs[4] == -1


def test_the_images_of_a_path_share_every_bond_that_one_has_found():
    def joined(moments):
        return _with_earlier_ends(Revision({MOMENTS: moments}, ""), [1, -1, 0])

    assert joined((0, 1, -1)).keys[MOMENTS] == (1, -1, 1)
    assert joined((-1, 1, 0)) is None


def test_a_network_of_bonds_is_no_molecular_matter():
    water = molecule("H2O", cell=[3.1] * 3, pbc=True)
    water.wrap()
    for atoms, expected in ((water, True), (bulk("C"), False)):
        setup = resolve(load_settings({"system": {"structure": atoms}, "method": METHOD}))
        assert is_molecular(setup.structure) is expected
