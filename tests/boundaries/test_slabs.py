"""Slabs and wires, from the input to the result."""

import json

import ase.io
import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import bulk, fcc100, fcc111, molecule
from ase.units import Bohr, Hartree
from command import in_process
from cut_and_whole import errors, tables
from systems import STORED, kohn_sham, polar_slab, rattled
from tables import EV_PER_ANGSTROM, MEV

import stdask
from stdask.input.input_file import load_settings
from stdask.setup.resolve import resolve


def with_system(source, **keys):
    return source | {"system": source["system"] | keys}


def bilayer():
    return Atoms("AlNa", [[0, 0, 0], [1.2, 1.5, 2.3]], cell=[3.1, 3.2, 0], pbc=[1, 1, 0])


def chain():
    return Atoms("AlNa", [[0, 0, 0], [2.3, 1.0, 1.2]], cell=[0, 0, 3.3], pbc=[0, 0, 1])


def structure_of(atoms, **system):
    return resolve(load_settings({"system": {"structure": atoms, **system}})).structure


def test_a_polar_slab_is_that_of_pw_x(tmp_path):
    exact = json.loads((STORED / "polar-slab.json").read_text())
    result = stdask.run(polar_slab(14), path := tmp_path / "slab.zarr")
    assert MEV * abs(result.energy - exact["energy"]) / 2 < 2
    assert EV_PER_ANGSTROM * np.abs(result.forces.values - exact["forces"]).max() < 0.01
    virial = np.array(result.stress) * np.linalg.det(result.cell)
    assert virial[:2, :2] == pytest.approx(np.array(exact["virial"]), abs=5e-3)
    assert not virial[2].any() and not any(result.dipole[:2])
    below, above = np.multiply(result.work_functions, Hartree)
    printed = in_process("info", path).stdout
    assert f"{below:.3f} eV towards -c, and {above:.3f} eV towards +c" in printed
    assert "a slab, periodic along a and b" in printed


def test_a_polar_supercell_is_opened_unless_the_input_insists():
    exact = json.loads((STORED / "polar-slab.json").read_text())
    opened = stdask.run(with_system(polar_slab(14), boundary=None))
    assert opened.revisions == {"system.boundary": "slab"}
    assert MEV * abs(opened.energy - exact["energy"]) / 2 < 2
    with pytest.warns(stdask.StdaskWarning, match='2.8 debye.* set system.boundary = "slab"'):
        stdask.run(with_system(polar_slab(14), boundary="periodic"))


def test_work_functions_are_the_potential_s_plateaus_less_mu():
    source = kohn_sham(bilayer(), "builtin", 4, (3, 3, 1), boundary="slab", vacuum=24)
    source["system"]["structure"].positions[:, 2] += 7
    result = stdask.run(source)
    plateaus = result.potential.mean(["x", "y"]).values[[5, -6]]
    assert result.work_functions == pytest.approx(plateaus - result.mu, abs=2e-3)
    assert abs(np.diff(plateaus)) > 0.02


@pytest.mark.parametrize("method", ["tf", "st5"])
@pytest.mark.parametrize(("atoms", "boundary"), [(bilayer(), "slab"), (chain(), "wire")])
def test_vacuum_chunks_and_the_order_of_the_axes_do_not_matter(atoms, boundary, method):
    def run(atoms, length, **grid):
        atoms, is_open = atoms.copy(), ~atoms.pbc
        atoms.cell[is_open] = length * Bohr * np.eye(3)[is_open]
        atoms.center(axis=np.flatnonzero(is_open))
        grid["shape"] = np.where(is_open, round(length / 0.6), 10).tolist()
        keys = {"name": method, "smearing": 0.02} | ({"halo": 6} if method == "st5" else {})
        system = {"structure": atoms, "boundary": boundary}
        scf = {"tolerance": 1e-5 if method == "st5" else 2e-4}  # tf has a sharp edge
        return stdask.run({"system": system, "grid": grid, "method": keys, "scf": scf})

    order = [2, 0, 1]
    turned = Atoms(atoms.symbols, atoms.positions[:, order], pbc=atoms.pbc[order])
    turned.cell = atoms.cell.lengths()[order]
    first, second = run(atoms, 28.8), run(turned, 38.4, chunks=[40, 9, 40])
    assert MEV * abs(first.energy - second.energy) / 2 < 0.2
    assert np.linalg.norm(first.dipole) > 0.01
    assert np.take(first.dipole, order) == pytest.approx(second.dipole, abs=2e-3)


def test_a_wrapped_slab_in_a_leaning_cell_is_put_together():
    atoms = fcc111("Al", (1, 1, 3), a=4.05, vacuum=6, periodic=True)
    expected = structure_of(atoms, boundary="slab")
    assert expected.cell * Bohr == pytest.approx(atoms.cell.array) and not expected.origin.any()
    atoms.cell[2] += [0.7, 0.3, 0]
    atoms.translate([0, 0, 8])
    atoms.wrap()
    structure = structure_of(atoms, boundary="slab")
    assert structure.cell[2, :2] == pytest.approx([0, 0], abs=1e-12)
    steps = structure.positions - expected.positions
    fractions = (steps - steps[0]) @ np.linalg.inv(structure.cell)
    assert fractions == pytest.approx(np.rint(fractions) * [1, 1, 0], abs=1e-9)
    assert (structure.positions - structure.origin)[:, 2].min() == pytest.approx(12)


def test_a_cell_with_enough_vacuum_on_one_side_keeps_its_length():
    atoms = fcc111("Al", (1, 1, 3), a=4.05)
    atoms.cell[2, 2] = 16
    structure = structure_of(atoms, boundary="slab")
    assert structure.cell * Bohr == pytest.approx(atoms.cell.array)
    assert structure.origin + structure.cell[2] / 2 == pytest.approx(
        [0, 0, structure.positions[1, 2]]
    )


@pytest.mark.parametrize(
    ("system", "more", "cause"),
    [
        ({"charge": 1}, {}, "a charged slab has an infinite energy"),
        ({"structure": chain(), "boundary": "wire", "charge": -1}, {}, "a charged wire"),
        ({"boundary": "wire"}, {}, 'periodic along a and b; correct its pbc, or take "slab"'),
        ({"structure": molecule("Na2")}, {}, "needs a cell vector along a and b"),
        ({"repeat": [1, 1, 2]}, {}, "needs a cell vector that is missing"),
        ({}, {"method": {"name": "kohn-sham", "kpoints": [2, 2, 2]}}, "c is open"),
        ({}, {"interaction": {"direct": False}}, "needs the plain Coulomb interaction"),
        ({}, {"interaction": {"strength": 0.5}}, "needs the plain Coulomb interaction"),
        ({"structure": None, "cell": [9, 9, 9], "particles": 2}, {}, "for a structure only"),
    ],
)
def test_what_cannot_be_a_slab_is_refused(system, more, cause):
    with pytest.raises(stdask.InputError, match=cause):
        stdask.run({"system": {"structure": bilayer(), "boundary": "slab", **system}, **more})


def test_the_default_mesh_is_that_of_the_supercell():
    atoms, method = fcc111("Al", (1, 1, 4), a=4.05, vacuum=8), {"name": "kohn-sham"}
    slab, supercell = (
        resolve(load_settings({"system": {"structure": atoms, **keys}, "method": method})).method
        for keys in ({"boundary": "slab"}, {})
    )
    assert slab.mesh == supercell.mesh and slab.mesh[0] > 10
    assert slab.distinct_kpoints == supercell.distinct_kpoints


def test_symmetry_never_reaches_across_the_vacuum():
    """In a supercell, half of c takes one layer onto the other."""
    atoms = Atoms("Al2", [[0, 0, 5], [0, 0, 15]], cell=[2.8, 2.8, 20], pbc=True)
    atoms += Atoms("Na2", [[1.4, 1.4, 4.9], [1.4, 1.4, 14.9]])
    source = kohn_sham(atoms, "builtin", 3, (3, 3, 1))
    counts = []
    for boundary in ("periodic", "slab"):
        setup = resolve(load_settings(with_system(source, boundary=boundary)))
        counts += [len(setup.method.sampled(setup.fermions).symmetry.centring.images)]
    assert counts == [2, 1]


@pytest.mark.parametrize("basis", ["plane-waves", "dzp"])
def test_boxes_along_a_wire_are_the_whole_one(basis):
    atoms = rattled(Atoms("Ar", cell=[0, 0, 3.3], pbc=[0, 0, 1]).repeat((1, 1, 8)), 0.1)
    system = {"boundary": "wire", "vacuum": 8, "electric_field": [0.004, 0, 0]}
    method = {"basis": basis, "cutoff": 14, "kpoints": [1, 1, 1]}
    cut, whole = (
        stdask.run(tables(atoms, system, fragment=size, **method) | {"scf": {"tolerance": 3e-4}})
        for size in (["inf", "inf", 12], "inf")
    )
    assert cut.fragments == [1, 1, 4] and cut.dipole == pytest.approx(whole.dipole, abs=0.01)
    assert np.less(errors(cut, whole), (3, 0.03)).all()


def test_clusters_in_a_sheet_of_water_are_the_whole_one():
    atoms = molecule("H2O", cell=[3.1, 3.6, 0], pbc=[1, 1, 0]).repeat((4, 2, 1))
    atoms, system = rattled(atoms, 0.03), {"boundary": "slab", "vacuum": 8}
    cut, whole = (
        stdask.run(tables(atoms, system, **method) | {"scf": {"tolerance": 1e-4}})
        for method in ({"fragment": 10}, {"fragment": "inf", "kpoints": [1, 2, 1]})
    )
    assert "cuts" not in cut.attrs and max(cut.fragments) > 1
    assert cut.dipole == pytest.approx(whole.dipole, abs=0.02) and whole.dipole[2] < -2
    assert np.less(errors(cut, whole), (2, 0.15)).all()


@pytest.fixture(scope="module")
def relaxed(tmp_path_factory):
    """The folder of a slab whose cell has been relaxed into in.zarr."""
    folder = tmp_path_factory.mktemp("relaxed")
    rattled(fcc100("Al", (1, 1, 2), a=4.3), 0.03).write(folder / "in.traj")
    (folder / "in.toml").write_text(
        '[system]\nstructure = "in.traj"\nboundary = "slab"\npseudopotentials = "builtin"\n'
        '[method]\nname = "kohn-sham"\ncutoff = 4\nkpoints = [3, 3, 1]\nsmearing = 0.04\n'
        "[scf]\ntolerance = 1e-4\n[relax]\ncell = true\nmax_force = 2e-3\n"
    )
    in_process("relax", "in.toml", cwd=folder)
    return folder


def test_a_slab_s_cell_relaxes_only_in_its_plane(relaxed):
    result = xr.open_zarr(relaxed / "in.zarr")
    cells = result.step_cell.values
    assert cells[-1, 0, 0] < 0.98 * cells[0, 0, 0] and np.abs(result.stress).max() < 2e-5
    assert np.ptp(cells[:, 2], axis=0) == pytest.approx(0) and not cells[:, :2, 2].any()


def test_every_command_takes_a_relaxed_slab(relaxed):
    for name, *more in (["plot"], ["check"], ["orbitals"], ["bands", "--points", "6"]):
        assert in_process(name, "in.zarr", *more, cwd=relaxed).stderr == ""
    in_process("plot", "in-orbitals.zarr", cwd=relaxed)
    for name in ("out.xsf", "out.cube", "out.extxyz"):
        in_process("export", "in.zarr", name, cwd=relaxed)
    atoms, result = ase.io.read(relaxed / "out.extxyz"), xr.open_zarr(relaxed / "in.zarr")
    assert atoms.pbc.tolist() == [True, True, False]
    assert atoms.cell.array == pytest.approx(result.step_cell.values[-1] * Bohr)


def test_the_calculator_follows_a_strained_a_wrapped_and_a_turned_slab():
    atoms = bilayer()
    atoms.cell[2, 2] = 5  # too short to be kept, but ASE's stress refers to it
    atoms.calc = stdask.Calculator(
        system={"boundary": "slab"},
        method={"name": "kohn-sham", "basis": "dzp", "cutoff": 10, "kpoints": [2, 2, 1]},
    )
    first, stress = atoms.get_potential_energy(force_consistent=True), atoms.get_stress()
    dipole = atoms.get_dipole_moment()
    atoms.positions[1] -= atoms.cell[0]
    atoms.set_cell(atoms.cell * [1.002, 1, 1], scale_atoms=True)
    change = atoms.get_potential_energy(force_consistent=True) - first
    volume = atoms.get_volume()
    assert change == pytest.approx(1e-3 * volume * (stress + atoms.get_stress())[0], rel=0.02)
    atoms.rotate(90, "x", rotate_cell=True)
    assert atoms.get_dipole_moment() == pytest.approx([0, -dipole[2], 0], abs=5e-3)


def test_a_field_and_dispersion_run_under_mpi_and_resume(mpi_job, tmp_path):
    bulk("Al", cubic=True).write(tmp_path / "in.xyz")
    text = (
        '[system]\nstructure = "in.xyz"\nboundary = "slab"\nvacuum = 10\n'
        'electric_field = [0, 0, "0.1 V/angstrom"]\n'
        '[method]\nname = "kohn-sham"\ncutoff = 4\nkpoints = [2, 2, 1]\n'
        "[grid]\nchunks = [8, 16, 20]\n"
        '[interaction]\nxc = "pbe"\ndispersion = "d3"\n'
    )
    (source := tmp_path / "in.toml").write_text(text + "[scf]\nmax_iterations = 3\n")
    in_process("run", source, status=3)
    for old, new, key in (("0.1 V", "0.2 V", "electric_field"), ('"d3"', '"none"', "dispersion")):
        source.write_text(text.replace(old, new))
        assert key in in_process("run", source, "--resume", status=2).stderr
    source.write_text(text)
    mpi_job.stdask("run", source, "--resume")
    result, expected = xr.open_zarr(tmp_path / "in.zarr"), stdask.run(source)
    assert result.energy == pytest.approx(expected.energy, abs=2e-6)
    assert result.forces.values == pytest.approx(expected.forces.values, abs=3e-5)
    assert "work_functions" not in result.attrs and result.dipole[2] > 0.01
