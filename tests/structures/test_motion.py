"""The masses and velocities that structure files give to dynamics."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, fs
from loading import load, load_text

from stdask.system.structure import DALTON, FEMTOSECOND

# In Å/fs.
VELOCITIES = np.array([[1, -2, 3], [20, 5, -10], [-7, 15, 4]]) * 1e-3
WATER = Atoms("OH2", [[2, 2, 2], [2.96, 2, 2], [1.8, 2.9, 2]], cell=[5, 5, 5], pbc=True)
LIGHT, HEAVY = [15.999, 1.008, 1.008], [15.999, 2.014, 2.014]
ROWS = "".join(f"{x} {y} {z}\n" for x, y, z in WATER.positions)
POSCAR = f"x\n1.0\n5 0 0\n0 5 0\n0 0 5\nO H\n1 2\nCartesian\n{ROWS}"
SPEEDS = "".join(f" {x:.8E} {y:.8E} {z:.8E}\n" for x, y, z in VELOCITIES)


def moving(masses=None):
    return Atoms(WATER, masses=masses, velocities=VELOCITIES / fs)


def assert_motion(structure, masses, velocities=VELOCITIES):
    assert structure.masses / DALTON == pytest.approx(masses, abs=1e-3)
    assert structure.velocities * Bohr * FEMTOSECOND == pytest.approx(velocities, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "masses", "options"),
    [
        ("a.extxyz", HEAVY, {}),
        ("a.extxyz", LIGHT, {}),
        ("a.traj", HEAVY, {}),
        ("CONTCAR", LIGHT, {}),
        ("a.data", HEAVY, {"format": "lammps-data", "masses": True, "velocities": True}),
        (
            "real.data",
            LIGHT,
            {"format": "lammps-data", "masses": True, "velocities": True, "units": "real"},
        ),
    ],
)
def test_files_that_ase_writes_keep_their_motion(tmp_path, name, masses, options):
    ase.io.write(tmp_path / name, moving(HEAVY if masses == HEAVY else None), **options)
    assert_motion(load(tmp_path / name), masses)


def test_each_copy_of_a_repeated_cell_has_the_motion():
    assert_motion(load(moving(HEAVY), repeat=[1, 2, 1]), HEAVY * 2, np.tile(VELOCITIES, (2, 1)))


def test_a_contcar_has_velocities_after_those_of_its_lattice(tmp_path):
    lattice = "Lattice velocities and vectors\n 1\n" + " 0.1 0.2 0.3\n" * 6
    predictor = "\n 1\n 2.0\n" + " 0.5 0.5 0.5\n" * 9
    assert_motion(load_text(tmp_path, "CONTCAR", f"{POSCAR}{lattice}\n{SPEEDS}{predictor}"), LIGHT)


@pytest.mark.parametrize("tail", ["", "\n" + " 0.0 0.0 0.0\n" * 3, "\n 2 2 1\n 1.0 2.0 3.0 4.0\n"])
def test_zeros_and_grids_after_a_poscar_are_no_velocities(tmp_path, tail):
    assert load_text(tmp_path, "POSCAR", POSCAR + tail).velocities is None


@pytest.mark.parametrize(
    ("units", "factor"), [("", 1e3), ("", 1), ("metal", 1e3), ("real", 1)], ids=str
)
def test_a_dump_has_velocities_in_its_units(tmp_path, units, factor):
    table = np.c_[[3, 2, 1], [1, 2, 2], HEAVY, WATER.positions, VELOCITIES * factor]
    text = f"ITEM: UNITS\n{units}\n" * bool(units) + "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n3\n"
    text += (
        "ITEM: BOX BOUNDS pp pp pp\n" + "0 5\n" * 3 + "ITEM: ATOMS id type mass x y z vx vy vz\n"
    )
    text += "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in table)
    assert_motion(load_text(tmp_path, "a.lammpstrj", text), HEAVY[::-1], VELOCITIES[::-1])


def test_gromacs_has_velocities_in_nanometres_per_picosecond(tmp_path):
    atoms = list(zip(["OW", "HW1", "HW2"], WATER.positions / 10, VELOCITIES * 100, strict=True))
    row = "    1SOL  {:>5}    1" + "{:8.3f}" * 3 + "{:8.4f}" * 3 + "\n"
    rows = "".join(row.format(name, *place, *speed) for name, place, speed in atoms)
    assert_motion(load_text(tmp_path, "a.gro", f"x\n3\n{rows}0.5 0.5 0.5\n"), LIGHT)
    row = "1 SOL {} 1 {} {} {}\n"
    places, speeds = ("".join(row.format(atom[0], *atom[i]) for atom in atoms) for i in (1, 2))
    text = f"TITLE\nx\nEND\nPOSITION\n{places}END\nVELOCITY\n{speeds}END\nBOX\n0.5 0.5 0.5\nEND\n"
    assert_motion(load_text(tmp_path, "a.g96", text), LIGHT)


def labelled(row):
    atoms = zip("ODD", WATER.positions, strict=True)
    return "".join(row.format(label, *place, i=i) for i, (label, place) in enumerate(atoms))


def espresso(oxygen, deuterium):
    text = "&system\nibrav=1, A=5, nat=3, ntyp=2\n/\nATOMIC_SPECIES\n"
    text += f"O {oxygen} O.upf\nH {deuterium} H.upf\nATOMIC_POSITIONS angstrom\n"
    return text + labelled("{} {} {} {}\n").replace("D", "H")


DEUTERATED = {
    "a.xyz": "3\n\n" + labelled("{} {} {} {}\n"),
    "POSCAR": POSCAR.replace("O H", "O D"),
    "a.pdb": labelled(
        "HETATM    {i}  {0}{i}  DOD A   1    {1:8.3f}{2:8.3f}{3:8.3f}  1.00  0.00           {0}\n"
    ),
    "a.cif": "data_x\nloop_\n_atom_site_label\n"
    + "".join(f"_atom_site_Cartn_{x}\n" for x in "xyz")
    + labelled("{}{i} {} {} {}\n"),
    "a.pwi": espresso(1.0, 2.014),
}


@pytest.mark.parametrize("name", DEUTERATED)
def test_deuterium_keeps_its_mass(tmp_path, name):
    structure = load_text(tmp_path, name, DEUTERATED[name])
    assert structure.numbers.tolist() == [8, 1, 1]
    assert structure.masses / DALTON == pytest.approx(HEAVY, abs=1e-3)


@pytest.mark.parametrize(("listed", "mass"), [(17.999, 17.999), (14.007, 15.999), (-1, 15.999)])
def test_a_listed_mass_counts_only_if_it_may_be_an_isotope(tmp_path, listed, mass):
    structure = load_text(tmp_path, "a.pwi", espresso(listed, 1.0))
    assert structure.masses / DALTON == pytest.approx([mass, 1.008, 1.008])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("CONTCAR", f"{POSCAR}Direct\n{SPEEDS}"),
        ("CONTCAR", f"{POSCAR}\n{SPEEDS[:-20]}"),
        ("a.xyz", "3\nProperties=species:S:1:pos:R:3:vel:R:3\n" + labelled("{} {} {} {} 1 0 0\n")),
    ],
    ids=["direct", "cut short", "no unit"],
)
def test_velocities_that_cannot_be_used_are_marked_and_stop_no_reading(tmp_path, name, text):
    assert np.isnan(load_text(tmp_path, name, text).velocities).all()
