"""Hirshfeld's charges, the dipole, and the exports that carry them."""

import gzip
import runpy
import shutil

import ase.io
import gemmi
import numpy as np
import pytest
import xarray as xr
import zarr
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.units import Bohr, Debye
from cases import grid_points
from command import in_process
from manual import ROOT

import stdask
from stdask.pseudopotentials.atom_model import guess_density
from stdask.pseudopotentials.builtin import builtin_species

ROUGH = {"method": {"name": "tf", "smearing": 0.03}, "scf": {"tolerance": 1e-2}}
FINE = {"method": {"name": "kohn-sham", "basis": "tzdp", "cutoff": 25}, "scf": {"tolerance": 1e-4}}
PDB = """\
CRYST1    7.000    6.500    6.000  90.00 100.00  95.00 P 1
ATOM      1 AL1  ALA A  12       1.000   1.100   1.200  1.00 55.00          AL
ATOM      2 AL2B ALA A  12A      3.600   1.500   1.000  1.00 55.00          AL
HETATM    3 NA    NA B 301       2.000   4.300   3.900  1.00 55.00          NA
"""


def alloy():
    atoms = bulk("Al", a=4.2, cubic=True).repeat((2, 1, 1))
    atoms.symbols[[0, 5]] = "Na"
    atoms.rattle(0.1, seed=1)
    return atoms


def test_charges_are_hirshfeld_s_integrals_in_any_chunks():
    system = {"structure": alloy(), "charge": 0.5}
    whole, cut = (
        stdask.run({"system": system, "grid": {"shape": [32, 16, 16], "chunks": chunks}})
        for chunks in ([32, 16, 16], [11, 16, 7])
    )
    points, cell = grid_points(whole.cell, whole.density.shape), np.array(whole.cell)
    images = (np.indices((3, 5, 5)).reshape(3, -1).T - [1, 2, 2]) @ cell
    atoms = [
        guess_density(
            builtin_species(symbol), np.linalg.norm(points[..., None, :] - place - images, axis=-1)
        ).sum(axis=-1)
        for symbol, place in zip(alloy().symbols, whole.positions.values, strict=True)
    ]
    shares = (atoms / np.sum(atoms, axis=0) * whole.density.values).mean(axis=(1, 2, 3))
    expected = whole.valences.values - shares * abs(np.linalg.det(cell))
    assert whole.charges.values == pytest.approx(expected, abs=3e-3)
    assert cut.charges.values == pytest.approx(whole.charges.values, abs=1e-4)
    assert float(cut.charges.sum()) == pytest.approx(0.5, abs=1e-9) and "dipole" not in cut.attrs


def test_an_ion_s_charge_and_dipole_survive_a_wide_vacuum_and_follow_the_origin():
    place = np.array([3.0, -4, 5])
    system = {"structure": Atoms("Al", [place * Bohr]), "charge": 1, "vacuum": 14}
    grid = {"shape": [40] * 3, "chunks": [15, 40, 22]}
    result = stdask.run({"system": system, "grid": grid, **ROUGH})
    assert result.charges.values == pytest.approx([1], abs=1e-9)
    assert result.dipole == pytest.approx(place, abs=0.01)


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    path = tmp_path_factory.mktemp("water") / "water.zarr"
    return path, stdask.run({"system": {"structure": molecule("H2O")}, **FINE}, path)


def test_water_has_pbe_s_dipole_and_charges(water):
    path, result = water
    in_debye = np.array(result.dipole) * Bohr / Debye
    assert in_debye == pytest.approx([0, 0, -1.85], abs=0.1)
    assert result.charges.values == pytest.approx([-0.31, 0.155, 0.155], abs=0.03)
    printed = in_process("info", path).stdout
    assert f"{-in_debye[2]:.3f} debye" in printed and "from HOMO to LUMO" in printed


def test_an_export_and_the_calculator_have_the_run_s_charges_and_dipole(water, tmp_path):
    path, result = water
    in_process("export", path, tmp_path / "water.extxyz")
    computed = molecule("H2O", calculator=stdask.Calculator(**FINE))
    for atoms in (ase.io.read(tmp_path / "water.extxyz"), computed):
        assert atoms.get_charges() == pytest.approx(result.charges.values, abs=1e-4)
        assert atoms.get_dipole_moment() == pytest.approx(np.array(result.dipole) * Bohr, abs=1e-4)


def test_a_crystal_has_no_dipole():
    atoms = alloy()
    atoms.calc = stdask.Calculator(**ROUGH)
    with pytest.raises(PropertyNotImplementedError, match="periodic cell has no dipole"):
        atoms.get_dipole_moment()


@pytest.fixture(scope="module")
def from_pdb(tmp_path_factory):
    """The result of a PDB file, and its export as one. out.zarr lies beside that."""
    folder = tmp_path_factory.mktemp("pdb")
    (source := folder / "in.pdb").write_text(PDB)
    result = stdask.run({"system": {"structure": source}, **ROUGH}, folder / "out.zarr").load()
    in_process("export", "out.zarr", "out.pdb", cwd=folder)
    return result, folder / "out.pdb"


def test_a_pdb_file_keeps_its_names_and_gets_the_charges(from_pdb):
    result, written = from_pdb
    lines = [line for line in written.read_text().splitlines() if line[:4] in ("ATOM", "HETA")]
    for line, old in zip(lines, PDB.splitlines()[1:], strict=True):
        assert (line[:60], line[66:78]) == (old[:60], old[66:78])
    structure = gemmi.read_structure(str(written))
    assert structure.cell.parameters == pytest.approx((7, 6.5, 6, 90, 100, 95))
    factors = [site.atom.b_iso for site in structure[0].all()]
    assert factors == pytest.approx(result.charges.values, abs=1e-3)


def test_charges_are_summed_and_drawn_by_residue(from_pdb, tmp_path):
    result, _ = from_pdb
    assert result.charges.groupby(result.residue_names).sum().sel(residue_names="NA") != 0
    example = runpy.run_path(str(ROOT / "workflows/examples/residue_charges.py"))
    example["draw"](result, picture := tmp_path / "charges.png")
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_an_export_works_out_the_names_and_charges_that_an_old_result_lacks(from_pdb, tmp_path):
    _, written = from_pdb
    path = shutil.copytree(written.with_suffix(".zarr"), tmp_path / "old.zarr")
    group = zarr.open_group(path)
    for name in ("charges", "atom_names", "residue_names"):
        del group[name]
    in_process("export", path, tmp_path / "again.pdb.gz", "--format", "pdb")
    assert gzip.decompress((tmp_path / "again.pdb.gz").read_bytes()) == written.read_bytes()


def test_copies_have_residues_of_their_own(tmp_path):
    (source := tmp_path / "in.pdb").write_text(PDB)
    result = stdask.run({"system": {"structure": source, "repeat": [2, 1, 1]}, **ROUGH})
    assert len(set(result.residue_numbers.values)) == 4


def test_atoms_without_names_are_exported_to_pdb_by_their_symbols(tmp_path):
    stdask.run({"system": {"structure": alloy()}, **ROUGH}, tmp_path / "alloy.zarr")
    in_process("export", tmp_path / "alloy.zarr", tmp_path / "alloy.pdb")
    atoms, stored = ase.io.read(tmp_path / "alloy.pdb"), xr.open_zarr(tmp_path / "alloy.zarr")
    assert list(atoms.symbols) == list(alloy().symbols)
    assert atoms.positions == pytest.approx(stored.positions.values * Bohr, abs=1e-3)
    assert atoms.arrays["bfactor"] == pytest.approx(stored.charges.values, abs=1e-3)
