"""Atomic orbitals in clusters, against the whole cell."""

import math
from itertools import product

import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr, GPa, Hartree
from command import in_process
from cut_and_whole import errors, tables
from level_cases import dos_distance
from systems import alkane, rattled, water

import stdask
from stdask.error_bar.cut_error import cut_error
from stdask.errors import StdaskWarning
from stdask.input.input_file import load_settings
from stdask.job.diagnosis.closed_shells import closed_shell_electrons
from stdask.job.stored import StoredResult
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Threads
from stdask.setup.physics import summary
from stdask.setup.resolve import resolve
from stdask.solvers.kohn_sham.atomic_orbitals.clusters import method as clusters
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.cluster import distances_from
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import Eigenbasis, perturbed
from stdask.system.grid import Grid
from stdask.system.superposition import Sites

TETRAHEDRON = [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]
INPUT = """\
[system]
structure = "atoms.xyz"
[method]
name = "kohn-sham"
basis = "dzp"
cutoff = 12
smearing = 0.01
fragment = 5
halo = 12
"""


def hydrogen():
    """Four molecules in an oblique cell, of which one lies across a face."""
    atoms = Atoms(cell=[[5.6, 0, 0], [1.2, 4.6, 0], [0.5, 0.9, 3.2]], pbc=True)
    for number, place in enumerate([(0, 0, 0), (0.5, 0.1, 0.4), (0.1, 0.5, 0.5), (0.55, 0.6, 0.9)]):
        pair = molecule("H2")
        pair.rotate(50 * number + 20, (1, number, 0.3))
        pair.translate(place @ atoms.cell.array)
        atoms += pair
    return atoms


@pytest.mark.parametrize(
    ("name", "system"), [("SiH4", {}), ("SiH2_s3B1d", {"spin": True, "magnetization": 2})]
)
def test_clusters_that_hold_the_whole_molecule_make_no_error(name, system):
    atoms = rattled(molecule(name), 0.05)
    atoms += Atoms("H2", [[2.9, 0, 0], [3.3, 0.6, 0]])
    system = {"vacuum": 7.5, **system}
    cut = stdask.run(tables(atoms, system, fragment=[7, 10, math.inf], halo=24, smearing=0.002))
    whole = stdask.run(tables(atoms, system, smearing=0.002))
    assert cut.fragments[0] == 3 and whole.fragments == [1, 1, 1]
    assert cut.history_diagonalised.min() == 0
    energy, forces = errors(cut, whole)
    assert energy < 0.5 and forces < 3e-3
    assert dos_distance(cut, whole, variable="pdos") < 5e-3


@pytest.mark.all_cores
def test_a_halo_of_images_stands_in_for_kpoints_on_any_workers(mpi_job, tmp_path):
    hydrogen().write(tmp_path / "atoms.xyz")
    (written := tmp_path / "in.toml").write_text(f"{INPUT}[scf]\nmax_iterations = 3\n")
    in_process("run", written, status=3)
    written.write_text(INPUT)
    assert "2 x 2 x 1, with cores" in in_process("run", written, "--resume").stdout
    cut, whole = (
        xr.open_zarr(tmp_path / "in.zarr"),
        stdask.run(tables(hydrogen(), kpoints=[3, 3, 4], smearing=0.01)),
    )
    energy, forces = errors(cut, whole)
    assert energy < 0.5 and forces < 0.015
    assert np.abs(np.subtract(cut.stress, whole.stress)).max() * Hartree / Bohr**3 < 0.1 * GPa

    # So small a cluster has only a few levels in a band that is 3 eV wide.
    assert dos_distance(cut, whole, 0.6 / Hartree) < 0.02 and "band_gap" not in cut.attrs
    assert "cut into 2 x 2 x 1" in in_process("bands", tmp_path / "in.zarr", status=2).stderr
    assert "no single" in in_process("orbitals", tmp_path / "in.zarr", "homo-1", status=2).stderr
    in_process("orbitals", tmp_path / "in.zarr", "homo")
    homo = xr.open_zarr(tmp_path / "in-orbitals.zarr").fields["homo"]
    within = cut.dos.sel(level=slice(*homo["window"])).integrate("level").values.sum()
    assert 1 < homo["states"] == pytest.approx(within, rel=0.03)

    written.write_text(f"{INPUT}[grid]\nchunks = [9, 30, 12]\n")
    mpi_job.stdask("run", written, "-o", tmp_path / "ranks.zarr")
    energy, forces = errors(xr.open_zarr(tmp_path / "ranks.zarr"), cut)
    assert energy < 0.1 and forces < 1e-3

    written.write_text(INPUT.replace("halo = 12", "halo = 11"))
    assert "method.fragment" in in_process("run", written, "--resume", status=2).stderr


def test_a_metal_in_fragments_is_doubted():
    chain = Atoms("H4", [[x, 0, 0] for x in range(4)], cell=[4, 7, 7], pbc=True)
    given = tables(chain, fragment=[4, math.inf, math.inf], smearing=0.05)
    with pytest.warns(StdaskWarning, match="partly filled"):
        stdask.run(given | {"scf": {"tolerance": 1e-2}})


def test_check_measures_the_cuts_of_a_narrow_halo():
    atoms = rattled(alkane(5), 0.03)
    system = {"vacuum": 6.5}
    cut, whole = (
        stdask.run(tables(atoms, system, cutoff=10, **keys) | {"scf": {"tolerance": 1e-4}})
        for keys in ({"fragment": [6, math.inf, math.inf], "halo": 4}, {})
    )
    found, true = cut_error(StoredResult.of(cut), 9, 0, Threads(1)), whole.energy - cut.energy
    assert found.energy == pytest.approx(true, rel=0.3) and abs(true) > 1e-4
    forces = (cut.forces - whole.forces + whole.forces.mean("atom")).values
    assert found.forces == pytest.approx(np.sqrt(np.mean(forces**2)), rel=0.5)


def test_the_loop_converges_where_electrons_move_between_charged_groups():
    acid, base = molecule("HCOOH"), Atoms("NH4", 0.6 * np.array([[0, 0, 0], *TETRAHEDRON]))
    del acid[3]
    base.translate([7, 0, 0])
    given = tables(acid + base, {"vacuum": 6.5, "spin": False}, cutoff=14)
    result = stdask.run(given)
    assert result.history_fermi_dos[-1] > 50 and result.iterations <= 19


def test_a_charge_that_the_cuts_overlook_is_found(monkeypatch):
    monkeypatch.setattr(clusters, "_COUNT_ERROR", 0.2)
    given = tables(water(3), {"charge": 2}, fragment=4, halo=6) | {"scf": {"tolerance": 1e-2}}
    with pytest.warns(StdaskWarning, match="have the charge 0,"):
        stdask.run(given)


def test_closed_shells_are_counted_by_groups_whatever_the_total():
    atoms = molecule("CH3CH2OH") + Atoms("NH4", 4 + 0.6 * np.array([[0, 0, 0], *TETRAHEDRON]))
    setup = resolve(load_settings(tables(atoms, {"charge": 1})))
    ions, noise = setup.ions, np.random.default_rng(0).uniform(0, 0.1, len(atoms))
    populations = ions.valences + noise - (atoms.symbols == "N")
    assert closed_shell_electrons(populations, ions, setup.grid) == 28
    assert closed_shell_electrons(ions.valences, ions, setup.grid) is None


def test_only_large_matter_is_cut_unasked():
    def counts(atoms, system=(), **method):
        return resolve(load_settings(tables(atoms, system, **method))).method.counts

    small, large = water(16), water(16) * 4
    assert counts(large) == (6, 6, 6)
    assert "in clusters" in str(summary(resolve(load_settings(tables(large)))))
    assert counts(small) == counts(small, kpoints=[4, 4, 4]) == (1, 1, 1)
    assert counts(large, fragment="inf") == counts(large, halo="inf") == (1, 1, 1)
    assert counts(large, {"spin": True}) == (1, 1, 1)


@pytest.mark.parametrize("seed", range(3))
def test_perturbed_levels_err_in_the_third_order_or_are_refused(seed):
    generator = np.random.default_rng(seed)
    energies = np.sort(np.append(generator.uniform(-1, 0, 10), generator.uniform(0.5, 5, 30)))
    vectors, change = (
        np.linalg.qr(generator.normal(size=(40, 40)))[0],
        generator.normal(size=(40, 40)),
    )
    if seed % 2:
        vectors = vectors * np.exp(1j * generator.normal(size=(40, 1)))
    basis, change = Eigenbasis(energies, vectors, []), change + change.T

    def misses(size):
        exact, columns = np.linalg.eigh((vectors * energies) @ vectors.conj().T + size * change)
        found, own = perturbed(basis, size * change, 10, 10, math.inf)
        projectors = (c[:, :10] @ c[:, :10].conj().T for c in (own, columns))
        return np.array([np.abs(found - exact[:10]).max(), np.abs(np.subtract(*projectors)).max()])

    assert misses(2e-3) / misses(1e-3) == pytest.approx([8, 4], rel=0.15)
    assert perturbed(basis, 1e-3 * change, 10, 10, 30 * misses(1e-3)[1])
    assert not perturbed(basis, 1e-3 * change, 10, 10, misses(1e-3)[1])


def test_distances_from_an_oblique_core_are_those_to_its_nearest_point():
    grid = Grid(bulk("Cu", a=14).cell.array, (20, 20, 20), (True,) * 3, np.zeros(3))
    region, places = (
        (slice(2, 9), slice(0, 8), slice(5, 11)),
        np.random.default_rng(0).uniform(-25, 35, (60, 3)),
    )
    points = np.array(list(product(*(np.linspace(axis.start, axis.stop, 30) for axis in region))))
    nearest = [np.linalg.norm((points - place) @ grid.steps, axis=1).min() for place in places]
    found = distances_from(region, Sites(places, np.zeros(60, int), np.arange(60)), grid)
    assert found == pytest.approx(nearest, abs=0.02)


@pytest.mark.parametrize("excess", [-2e-4, 2e-4])
def test_a_small_error_of_the_count_leaves_mu_in_the_gap(excess):
    levels = np.append(np.linspace(-1, -0.1, 5000), np.linspace(0.1, 1, 5000))
    weights, smearing = np.full(10000, 1 + excess), Smearing(0.01)
    assert abs(smearing.chemical_potential(levels, weights, 5000)) > 0.08
    assert abs(smearing.chemical_potential(levels, weights, 5000, 4e-4)) < 0.01
