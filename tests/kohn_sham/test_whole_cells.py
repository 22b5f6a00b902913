"""Whole cells beside pw.x, whose answers workflows/validation/whole_cells.py has stored."""

import json

import numpy as np
import pytest
from ase.build import bulk, molecule
from cases import distance
from espresso import density_on
from systems import STORED, aluminium, kohn_sham, rattled
from tables import EV_PER_ANGSTROM, GPA, MEV
from whole_cases import LOCAL, boxed, tables_of

import stdask
from stdask.solvers.kohn_sham import method
from stdask.solvers.kohn_sham.plane_waves import box

QUICK = [
    "Si2-spms",
    "Si2-symmetric",
    "Si2-dojo-lda",
    "NaCl-sg15",
    "MgO-spms",
    "C2-moved",
    "Cu-spms",
    "Fe2-spms",
    "H2O-spms",
    "O2-sg15",
]


@pytest.mark.parametrize("name", [*LOCAL, *QUICK])
def test_energy_density_forces_and_stress_are_those_of_pw_x(name, request, tmp_path):
    if name not in ("Al4", "Al13", "Si2-spms", "Si2-symmetric", "H2O-spms"):
        request.getfixturevalue("shared")
    result = stdask.run(tables_of(name, tmp_path) | {"scf": {"tolerance": 5e-5}})
    peer, shape = np.load(STORED / f"{name}.npz"), result.density.shape
    allowed = 1 if name in LOCAL else 2
    assert abs(result.energy - peer["energy"]) * MEV < allowed * len(result.positions)
    millers = peer["millers"].astype(int)
    components = np.fft.fftn(result.density.values, norm="forward")[tuple(millers.T)]
    change = density_on(shape, millers, components - peer["components"])
    assert np.abs(change).sum() / float(result.density.sum()) < 1e-3
    assert np.abs(result.forces - peer["forces"]).max() * EV_PER_ANGSTROM < 0.01
    if peer["stress"].size:
        assert np.abs(result.stress - peer["stress"]).max() * GPA < 0.1
    assert result.attrs.get("magnetization", 0) == pytest.approx(peer["magnetization"], abs=0.03)
    assert result.fragments == [1, 1, 1]
    assert result.iterations <= 15


def test_the_aluminium_of_the_paper_s_references(reference, shared):
    [case] = [
        c for c in json.loads((reference / "crystals.json").read_text()) if c["name"] == "al4"
    ]
    potentials = {"Al": shared / "pseudopotentials/al.lda.recpot"}
    tables = kohn_sham(reference / "al4.xyz", potentials, 11, 8, smearing=case["smearing"])
    result = stdask.run(tables | {"grid": {"shape": case["shape"]}})
    assert abs(result.energy - case["energy"]["ks"]) * MEV < 4
    assert distance(result, np.load(reference / "al4.npz")["ks"]) < 1e-3


def silicon(potentials="spms", **system):
    return kohn_sham(rattled(bulk("Si")), potentials, 6, 1, "pbe", **system)


def test_the_upf_and_psp8_forms_of_a_potential_agree(shared):
    forms = (silicon({"Si": shared / f"pseudopotentials/dojo-pbe/Si.{x}"}) for x in ("upf", "psp8"))
    assert np.ptp([stdask.run(tables).energy for tables in forms]) * MEV < 2 * 0.5


@pytest.mark.all_cores
def test_projectors_in_real_space_give_the_same_answer(monkeypatch):
    exact = stdask.run(silicon())
    monkeypatch.setattr(box, "_SPHERE_POINT_COST", 0)
    result = stdask.run(silicon())
    assert 0 < abs(result.energy - exact.energy) * MEV < 2 * 0.1
    assert distance(result, exact) < 1e-4


def test_spin_without_a_moment_changes_nothing():
    plain, with_spin = stdask.run(silicon()), stdask.run(silicon(spin=True))
    assert with_spin.energy == pytest.approx(plain.energy, abs=2e-6)
    assert np.abs(with_spin.forces - plain.forces).max() < 1e-5


@pytest.mark.all_cores
def test_symmetry_changes_nothing_where_the_mesh_has_it(monkeypatch):
    atoms = bulk("Si", cubic=True)
    atoms.positions[0] += 0.1
    tables = kohn_sham(atoms, "spms", 4, 2, "pbe") | {"grid": {"shape": [24] * 3}}
    reduced = stdask.run(tables)
    monkeypatch.setattr(method, "_MOST_SYMMETRIC_ATOMS", 0)
    full = stdask.run(tables)
    assert [dict(result.summary)["k-points"][11] for result in (reduced, full)] == ["2", "4"]
    assert reduced.energy == pytest.approx(full.energy, abs=1e-5)
    assert np.abs(reduced.forces - full.forces).max() < 2e-5
    assert np.abs(np.subtract(reduced.stress, full.stress)).max() < 1e-7


def test_half_a_grid_step_moves_a_molecule_s_energy_by_less_than_1_mev_per_atom():
    atoms = boxed(molecule("H2O"), 4.5)
    atoms.pbc = True
    first = stdask.run(kohn_sham(atoms, "spms", 30, 1, "pbe"))
    atoms.translate(np.diag(atoms.cell) / first.density.shape / 2)
    assert abs(stdask.run(kohn_sham(atoms, "spms", 30, 1, "pbe")).energy - first.energy) * MEV < 3


@pytest.mark.all_cores
def test_a_tight_tolerance_is_reached_in_double_precision():
    result = stdask.run(silicon() | {"scf": {"tolerance": 1e-9}})
    assert result.converged and result.orbital_error < 3e-9


def test_a_mesh_of_k_points_is_a_supercell():
    cell = stdask.run(
        kohn_sham(aluminium(), "builtin", 4, (3, 1, 1)) | {"grid": {"shape": [16] * 3}}
    )
    three = stdask.run(
        kohn_sham(aluminium((3, 1, 1)), "builtin", 4, 1) | {"grid": {"shape": [48, 16, 16]}}
    )
    assert three.energy / 3 == pytest.approx(cell.energy, abs=2e-6)
    assert distance(three.density[:16], cell) < 1e-4
