"""Whole runs in atomic orbitals: beside plane waves, finite differences and each other."""

import json
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.fd import calculate_numerical_forces
from ase.units import Bohr, GPa
from command import in_process
from systems import rattled, water
from tables import EV_PER_ANGSTROM, MEV

import stdask
from stdask.error_bar import basis_error
from stdask.errors import StdaskWarning
from stdask.input.input_file import load_settings
from stdask.job.run import Observer, solve
from stdask.parallel.executor import Threads
from stdask.setup.resolve import resolve
from stdask.solvers.kohn_sham import method
from stdask.solvers.kohn_sham.atomic_orbitals.whole import exact, solver
from stdask.structures.load import load_structure

SILICON = rattled(bulk("Si"), 0.08)
INPUT = """\
[system]
structure = "atoms.xyz"
[method]
name = "kohn-sham"
basis = "dzp"
kpoints = [3, 3, 3]
"""


def tables(atoms, basis="dzp", kpoints=(3, 3, 3), system=(), **more):
    chosen = {"name": "kohn-sham", "basis": basis, "kpoints": kpoints}
    return {"system": {"structure": atoms, **dict(system)}, "method": chosen, **more}


def attached(given):
    atoms = given["system"].pop("structure").copy()
    atoms.calc = stdask.Calculator(**given)
    return atoms


def errors(result, reference):
    """In meV per atom, and in eV/Å."""
    forces = np.sqrt(np.mean((result.forces.values - reference.forces.values) ** 2))
    return MEV * (result.energy - reference.energy) / result.sizes["atom"], EV_PER_ANGSTROM * forces


@pytest.fixture
def written(tmp_path):
    SILICON.write(tmp_path / "atoms.xyz")
    (tmp_path / "in.toml").write_text(INPUT)
    return tmp_path / "in.toml"


def test_each_size_comes_closer_to_plane_waves_and_check_knows_how_close():
    reference = stdask.run(tables(SILICON, "plane-waves"))
    results = [stdask.run(tables(SILICON, size)) for size in ("dzp", "tzdp", "tzdpf")]
    energies, forces = np.transpose([errors(result, reference) for result in results])
    assert 0 < energies[2] < energies[1] < energies[0]
    assert (energies < [200, 80, 25]).all() and (forces < [0.12, 0.05, 0.03]).all()
    assert float(results[0].density.sum()) * SILICON.get_volume() / Bohr**3 == pytest.approx(
        8 * results[0].density.size
    )

    found = stdask.check(results[0])
    assert abs(found.energy - reference.energy) < found.energy_error < 0.3 * energies[0] * 2 / MEV
    assert found.force_error * EV_PER_ANGSTROM == pytest.approx(forces[0], rel=0.4)


@pytest.mark.parametrize(
    "given",
    [
        tables(rattled(bulk("AlSi", "zincblende", 6.6)), {"Al": "dzp", "Si": "tzdpf"}, (3, 1, 1)),
        tables(water(2), kpoints=(1, 1, 1), system={"spin": True, "charge": 1, "magnetization": 1}),
    ],
    ids=["oblique with f", "water with spin"],
)
def test_forces_and_stress_are_slopes_of_an_energy_that_the_grid_hardly_ripples(given):
    step = resolve(load_settings(given)).grid.steps.sum(axis=0) * Bohr
    atoms = attached(given | {"system": dict(given["system"])})
    forces, stress = atoms.get_forces(), atoms.get_stress(voigt=False)
    positions, cell, generator = (
        atoms.positions.copy(),
        atoms.cell.array.copy(),
        np.random.default_rng(0),
    )

    def energy(shift=0.0, strain=0.0):
        atoms.set_cell(cell @ (np.eye(3) + strain))
        atoms.positions = (positions + shift) @ (np.eye(3) + strain)
        return atoms.get_potential_energy(force_consistent=True)

    assert abs(energy() - energy(step / 2)) < 1e-3 * len(atoms)
    shift, strain = generator.normal(size=forces.shape), generator.normal(size=(3, 3))
    shift, strain = (
        shift / np.linalg.norm(shift),
        (strain + strain.T) / np.linalg.norm(strain + strain.T),
    )
    assert (energy(-5e-3 * shift) - energy(5e-3 * shift)) / 1e-2 == pytest.approx(
        np.vdot(forces, shift), abs=1e-3
    )
    slope = (energy(strain=1e-3 * strain) - energy(strain=-1e-3 * strain)) / 2e-3
    assert slope / np.linalg.det(cell) == pytest.approx(np.vdot(stress, strain), abs=0.05 * GPa)


def test_check_finds_the_same_error_in_a_cut_box_as_in_the_cell_that_it_repeats():
    cell = rattled(bulk("Si", orthorhombic=True), 0.08)
    small, long = (
        stdask.run(tables(cell.repeat((n, 1, 1)), kpoints=(3 // n, 1, 1), scf={"tolerance": 1e-3}))
        for n in (1, 3)
    )
    whole = stdask.check(small)
    with patch.object(basis_error, "_WHOLE_ELECTRONS", 0):
        cut = stdask.check(long)
    assert (whole.fragments, cut.fragments) == (1, 3)
    assert cut.energy / 3 == pytest.approx(whole.energy, abs=2 * whole.energy_error)


def test_the_forces_on_a_molecule_in_an_open_box_of_which_some_chunks_are_empty():
    given = tables(
        molecule("H2"), kpoints=None, system={"vacuum": 7.5}, grid={"chunks": [45, 50, 80]}
    )
    atoms = attached(given)
    atoms.rotate(40, (1, 2, 0))
    numerical = calculate_numerical_forces(atoms, 5e-3, [1], [2], force_consistent=True)
    assert atoms.get_forces()[1, 2] == pytest.approx(numerical.item(), abs=1e-3)


def test_symmetry_only_saves_kpoints(monkeypatch):
    atoms = bulk("Si")
    atoms.positions[1] += 0.05  # along the bond, which leaves twelve rotations
    reduced = stdask.run(tables(atoms))
    monkeypatch.setattr(method, "_MOST_SYMMETRIC_ATOMS", 0)
    plain = stdask.run(tables(atoms))
    assert "14 distinct" in str(plain.summary) and "14 distinct" not in str(reduced.summary)
    energy, forces = errors(reduced, plain)
    assert abs(energy) < 0.1 and forces < 1e-3 < np.abs(plain.forces).max()
    assert np.abs(np.subtract(reduced.stress, plain.stress)).max() < 1e-6


def test_chunks_threads_ranks_and_a_resumed_run_agree(mpi_job, written, monkeypatch):
    whole = solve(resolve(load_settings(written)), Threads(1), Observer())
    written.write_text(f"{INPUT}[grid]\nchunks = [7, 18, 10]\n")
    mpi_job.stdask("run", written, "-o", written.with_name("ranks.zarr"))

    # Too few bands at first, and no room for the dense matrices between passes.
    monkeypatch.setattr(solver, "band_count", lambda _: 3)
    monkeypatch.setattr(exact, "KEPT_BYTES", 0)
    written.write_text(f"{written.read_text()}[scf]\nmax_iterations = 3\n")
    in_process("run", written, "--threads", 1, status=3)
    written.write_text(written.read_text().replace("max_iterations = 3", ""))
    assert (
        "Resuming after iteration 3"
        in in_process("run", written, "--resume", "--threads", 3).stdout
    )
    for name in ("ranks.zarr", "in.zarr"):
        energy, forces = errors(xr.open_zarr(written.with_name(name)), whole)
        assert abs(energy) < 0.01 and forces < 2e-4

    written.write_text(INPUT.replace("dzp", "tzdp"))
    assert "method.basis.Si" in in_process("run", written, "--resume", status=2).stderr


def test_a_result_s_basis_serves_as_a_file_and_a_relaxation_restores_the_crystal(written):
    assert "Si dzp: 2s2p1d" in in_process("relax", written).stdout
    result = xr.open_zarr(written.with_suffix(".zarr"))
    relaxed = Atoms("Si2", result.positions.values * Bohr, cell=SILICON.cell, pbc=True)
    assert relaxed.get_distance(0, 1, mic=True) == pytest.approx(5.43 * 3**0.5 / 4, abs=0.01)

    (file := written.with_name("own.json")).write_text(json.dumps(result.attrs["basis"]))
    assert stdask.run(tables(relaxed, file)).energy == pytest.approx(result.energy, abs=1e-6)


def test_functions_that_pressure_makes_dependent_find_no_false_state():
    """Silicon at a seventh of its volume."""
    dense = bulk("Si", "fcc", 2.3)
    rough = {"scf": {"tolerance": 1e-3}}
    converged = tables(dense, "plane-waves", **rough)
    converged["method"]["cutoff"] = 30
    with pytest.warns(StdaskWarning, match="nearly dependent"):
        result = stdask.run(tables(dense, "tzdpf", **rough))
    assert 0 < errors(result, stdask.run(converged))[0] < 200


def test_a_stored_box_that_cuts_the_orbitals_off_is_doubted():
    atoms = Atoms("Na2", [[0, 0, 0], [0, 0, 3]])
    given = tables(atoms, kpoints=None, system={"vacuum": 4}, scf={"tolerance": 1e-2})
    setup = resolve(settings := load_settings(given), load_structure(settings.system))
    with pytest.warns(StdaskWarning) as caught:
        solve(setup, Threads(1), Observer())
    assert any("the grid misses" in str(warning.message) for warning in caught)


def test_plan_names_a_cheaper_basis_only_where_there_is_one(written):
    water(64).write(written.with_name("atoms.xyz"))
    written.write_text(INPUT.replace("kpoints = [3, 3, 3]\n", ""))
    assert "hint" not in in_process("plan", written).stdout
    written.write_text(written.read_text().replace('basis = "dzp"\n', ""))
    assert 'add to [method]: basis = "dzp"' in in_process("plan", written).stdout
    bulk("Si").write(written.with_name("atoms.xyz"))
    assert "hint" not in in_process("plan", written).stdout
