import gzip
import itertools
import math

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.cluster import Icosahedron
from ase.units import Bohr
from hypothesis import given
from hypothesis import strategies as st
from loading import load, load_text

from stdask.errors import InputError

POSCAR = "title\n1.0\n4 0 0\n0 4 0\n0 0 4\nSi\n2\nDirect\n0 0 0\n0.5 0.5 0.5\n"
VASP4 = POSCAR.replace("Si\n", "")
CIF = """data_x
_cell_length_a 5
_cell_length_b 5
_cell_length_c 5
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'F m -3 m'
loop_
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
"""


def pdb_atom(name, x, occupancy=1.0):
    return f"ATOM      1 {name} ALA A   1    {x:8.3f}   0.000   0.000{occupancy:6.2f}  0.00\n"


def pdb_cell(edge, group="P 1"):
    return f"CRYST1{edge:9.3f}{edge:9.3f}{edge:9.3f}  90.00  90.00  90.00 {group}\n"


def distances(structure):
    cell = structure.cell * Bohr
    atoms = Atoms(structure.numbers, structure.positions * Bohr, cell=cell, pbc=structure.pbc)
    return atoms.get_all_distances(mic=True)


@pytest.mark.parametrize(
    ("name", "formula"),
    [("GaAs.cif", "As4Ga4"), ("GaAs.xyz", "As4Ga4"), ("Mg8.vasp", "Mg8"), ("fcc.vasp", "Al4")],
)
def test_real_files(shared, name, formula):
    found = load(shared / "structures" / name)
    assert (found.formula, all(found.pbc)) == (formula, True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("name", ["a.cif", "a.vasp", "a.xyz", "a.pdb", "a.xsf", "a.res", "a.gen"])
def test_one_crystal_in_every_format(tmp_path, name, encoding):
    atoms = bulk("SiC", "zincblende", a=4.4).repeat((2, 1, 1))[[0, 2, 1, 3]]
    ase.io.write(tmp_path / name, atoms)
    path = tmp_path / f"é @1 {name.upper()}"
    path.write_text((tmp_path / name).read_text(), encoding=encoding, newline="\r\n")
    found = load(path)
    assert all(found.pbc)
    assert found.numbers.tolist() == [14, 14, 6, 6]
    assert distances(found) == pytest.approx(atoms.get_all_distances(mic=True), abs=2e-3)


@pytest.mark.parametrize("name", ["a.cif", "a.xyz", "a.gen"])
def test_utf_16_is_refused_by_name(tmp_path, name):
    ase.io.write(tmp_path / name, bulk("Al"))
    (tmp_path / name).write_text((tmp_path / name).read_text(), encoding="utf-16")
    with pytest.raises(InputError, match=r"UTF-16.*save it as UTF-8"):
        load(tmp_path / name)


@pytest.mark.parametrize("name", ["a.xyz", "a.traj", "a.pdb", "a.db", "a.xyz.gz", "a.cif"])
def test_frames(tmp_path, name):
    path = tmp_path / name
    ase.io.write(path, [bulk("Al", a=a, cubic=True) for a in (4, 5, 6)])
    assert "frame 2 (counting from 0) of 3" in load(path).note
    edges = [load(path, frame=frame).cell[0, 0] * Bohr for frame in (None, 0, 1, -3)]
    assert edges == pytest.approx([6, 4, 5, 4])
    with pytest.raises(InputError, match="only frames 0 to 2"):
        load(path, frame=3)


@pytest.mark.parametrize(
    ("name", "text", "formula"),
    [
        ("a.xyz", "\n1\nit's \"free\nH 0 0 0\n\n1\n\nAL 0 0 1.0D0\n", "Al"),
        ("a.xyz", "2\n\n8 0 0 0\n1 0 0 1\n", "HO"),
        ("POSCAR.xyz", "1\n\nH 0 0 0\n", "H"),
        ("poscar", POSCAR.replace("Si", "SI").replace("0.5", "5.0D-01"), "Si2"),
        ("a.vasp", VASP4.replace("title", "SI"), "Si2"),
        ("a.vasp", VASP4.replace("title", "cubic BN").replace("2\n", "1 1\n"), "BN"),
        ("a.cif", CIF + "SI4+ 0 0 0 1\no 0.5 0.5 0.5 .\n", "O4Si4"),
        ("a.cif", CIF + "Al 0 0 0 1\nAl 0.5 0.5 0 1\n", "Al4"),
        ("a.pdb", pdb_atom(" CA ", 0, 0) + pdb_atom("HG21", 1, 0) + "ENDMDL\nEND\n", "CH"),
    ],
)
def test_files_that_ase_alone_misreads(tmp_path, name, text, formula):
    assert load_text(tmp_path, name, text).formula == formula


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xyz", "", "empty"),
        ("a.xyz", "3\n\nH 0 0 0\n", "cut short"),
        ("a.xyz", "1\n\nH 0 0 0\nH 0 0 1\n", "count before it too small"),
        ("a.xyz", "999999999999\n\nH 0 0 0\n", "the limit is"),
        ("a.xyz", "1\n\nH 0 nan 0\n", r"atom 1 \(H\) has a NaN"),
        ("a.xyz", "1\n\nX 0 0 0\n", "dummy atom"),
        ("a.xyz", "1\n\nQq 0 0 0\n", "Qq"),
        ("a.xyz", "1\nLattice=“4 0 0 0 4 0 0 0 4”\nH 0 0 0\n", "straight quotes"),
        ("a.vasp", POSCAR + "0.5 0 0\n", "more positions"),
        ("a.vasp", POSCAR[:-9], "three coordinates"),
        ("a.vasp", POSCAR.replace("\n2\n", "\n99999999999\n"), "the limit is"),
        ("a.vasp", POSCAR.replace("0 0 4", "4 4 0"), "degenerate"),
        ("a.vasp", POSCAR.replace("0.5 0.5 0.5", "0.99 1 0"), r"\(Si\) and atom 2 .* overlap"),
        ("a.vasp", VASP4, "does not name its elements"),
        ("a.cif", CIF + "Al 0 0 0 0.7\nMg 0 0 0 0.3\n", "occupancy Al 0.7"),
        ("a.cif", CIF + "Al 0 0 0 1\nMg 0.5 0.5 0 1\n", r"\(Mg\) and a site of Al overlap"),
        ("a.cif", CIF + "Al 0 0 0 1\nMg 0.5 0.5\n", "cannot be read"),
        ("a.cif", CIF.replace("type_symbol", "label") + "CA1 0 0 0 1\n", "may be C or Ca"),
        ("a.cif", CIF.replace("_cell_angle_beta 90", "") + "Al 0 0 0 1\n", "not all six"),
        ("a.cif", CIF.replace("F m -3 m", "P 6/m m m") + "Al 0 0 0 1\n", "does not fit"),
        ("a.pdb", pdb_atom(" O  ", 0, 0.5), r"atom 1 \(O\) has the occupancy 0.5"),
        ("a.unknown", "some words\n", "format is unknown"),
        ("a.xyz.gz", "not packed\n", "cannot be read"),
    ],
)
def test_bad_files_are_refused_by_name(tmp_path, name, text, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load_text(tmp_path, name, text)


@pytest.mark.parametrize(
    ("symmetry", "count"),
    [
        ("", 1),
        ("_symmetry_space_group_name_H-M 'P -1'", 2),
        ("_space_group_IT_number 5", 4),
        ("loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n-x,-y,-z", 2),
        ("_space_group_IT_number 1\nloop_\n_space_group_symop_operation_xyz\nx,y,z\n-x,y,-z", 2),
        ("_space_group_name_H-M_alt 'P -1'", 2),
    ],
)
def test_cif_symmetry_is_applied(tmp_path, symmetry, count):
    text = CIF.replace("_symmetry_space_group_name_H-M 'F m -3 m'", symmetry)
    assert len(load_text(tmp_path, "a.cif", text + "Al 0.1 0.2 0.3 1\n").numbers) == count


def test_cif_settings(tmp_path):
    def count(group, site):
        text = CIF.replace("F m -3 m", group) + f"Si {site} {site} {site} 1\n"
        return len(load_text(tmp_path, "a.cif", text).numbers)

    assert count("F d -3 m :2", 0.125) == count("F d -3 m :1", 0) == 8
    assert count("R -3 m :R", 0.2) == 2
    with pytest.raises(InputError, match=r"two origins.*end its name with :1 or :2"):
        count("F d -3 m", 0)


def test_oversized_files(tmp_path, monkeypatch):
    monkeypatch.setattr("stdask.structures.files.MAX_STRUCTURE_BYTES", 1000)
    (tmp_path / "a.xyz").write_bytes(b" " * 2000)
    (tmp_path / "a.xyz.gz").write_bytes(gzip.compress(b" " * 2000))
    for name in ("a.xyz", "a.xyz.gz"):
        with pytest.raises(InputError, match="limit of 1,000 bytes"):
            load(tmp_path / name)


def test_pdb_cells(tmp_path):
    atom = pdb_atom(" O  ", 0)
    assert not all(load_text(tmp_path, "a.pdb", pdb_cell(1) + atom).pbc)
    assert all(load_text(tmp_path, "a.pdb", pdb_cell(9) + f"MODEL\n{atom}ENDMDL\n" * 2).pbc)
    assert load_text(tmp_path, "a.pdb", pdb_cell(9, "P 21 3") + atom).formula == "O4"


@pytest.mark.parametrize(
    ("atoms", "keys", "message"),
    [
        (Atoms(), {}, "no atoms"),
        (bulk("Al"), {"vacuum": 8}, "vacuum is for open"),
        (bulk("Al"), {"repeat": [4000] * 3}, "system.repeat.*the limit is"),
        (bulk("Al", a=0.1), {}, "its own periodic image"),
        (fcc111("Al", (1, 1, 2)), {}, "has no c; give it a full cell"),
        (molecule("H2"), {"boundary": "periodic"}, "three cell vectors"),
        (molecule("H2"), {"repeat": [2, 1, 1]}, "needs a cell vector"),
        (Atoms("H2", [[0, 0, 0], [3, 0, 0]], cell=[3, 3, 3]), {"repeat": [2, 1, 1]}, "overlap"),
        (Atoms(numbers=np.ones(200_000)), {}, "overlap"),
    ],
)
def test_bad_atoms(atoms, keys, message):
    with pytest.raises(InputError, match=message):
        load(atoms, **keys)


def test_repeat_and_wrap_keep_a_left_handed_cell():
    atoms = bulk("GaAs", "zincblende", a=5.7)
    atoms.set_cell(atoms.cell[[1, 0, 2]])
    atoms.translate([-17.3, 9.1, 0.4])
    found = load(atoms, repeat=[2, 1, 3])
    atoms.wrap()
    expected = atoms.repeat((2, 1, 3))
    assert np.linalg.det(found.cell) < 0
    assert found.cell * Bohr == pytest.approx(expected.cell.array)
    assert found.positions * Bohr == pytest.approx(expected.positions)
    assert found.numbers.tolist() == expected.numbers.tolist()


def test_a_slab_is_a_supercell():
    found = load(fcc111("Al", (1, 1, 3), vacuum=6))
    assert all(found.pbc)
    assert "periodic along c too" in found.note


@pytest.mark.parametrize(
    ("cell", "vacuum", "margin", "note"),
    [
        (None, None, 8, "no cell"),
        ([20, 20, 20], 5, 5, "5 bohr"),
        ([11, 20, 20], None, 8, "4 bohr inside"),
        ([30, 30, 30, 90, 90, 80], None, 8, "not orthogonal"),
    ],
)
def test_a_box_is_made_around_atoms_that_stay(cell, vacuum, margin, note):
    atoms = molecule("H2O", cell=cell)
    atoms.translate([10, 10, 10])
    found = load(atoms, vacuum=vacuum)
    assert found.positions * Bohr == pytest.approx(atoms.positions)
    assert found.origin == pytest.approx(found.positions.min(axis=0) - margin)
    assert found.cell == pytest.approx(np.diag(np.ptp(found.positions, axis=0) + 2 * margin))
    assert note in found.note


def test_a_roomy_rotated_box_is_kept_and_made_exactly_orthogonal():
    atoms = molecule("H2O", vacuum=3)
    atoms.rotate(31, (1, 2, 3), rotate_cell=True)
    atoms.cell = atoms.cell.array.round(6)
    found = load(atoms)
    assert (all(found.pbc), found.note, found.origin.any()) == (False, "", False)
    assert found.cell * Bohr == pytest.approx(atoms.cell.array, abs=1e-5)
    assert np.abs(np.triu(found.cell @ found.cell.T, 1)).max() < 1e-12


@given(
    st.sampled_from(
        [
            (molecule("C6H6"), [7.5, 7.5, 4, 90, 90, 100]),
            (Icosahedron("Al", 2), [14, 15, 16, 70, 80, 100]),
            (Atoms("Ar2", [[0, 0, 0], [3.7, 0, 0]]), [12, 12, 12]),
        ]
    ),
    st.tuples(*[st.floats(-10, 10)] * 3),
)
def test_a_wrapped_molecule_is_put_together(case, shift):
    whole, cell = case
    atoms = Atoms(whole.numbers, whole.positions + shift, cell=cell, pbc=True)
    atoms.wrap()
    assert distances(load(atoms, boundary="open")) == pytest.approx(whole.get_all_distances())


def test_distant_atoms_and_a_cut_crystal_stay_where_they_are():
    apart = Atoms("H2", [[4, 5, 5], [16, 5, 5]], cell=[20, 10, 10], pbc=True)
    assert load(apart, boundary="open").positions * Bohr == pytest.approx(apart.positions)
    crystal = bulk("Al", cubic=True)
    found = load(crystal, boundary="open", repeat=[2, 2, 2])
    assert found.positions * Bohr == pytest.approx(crystal.repeat(2).positions)
    assert "cuts it" in found.note


@pytest.mark.parametrize("seed", range(40))
def test_overlaps_agree_with_a_search_of_all_images(seed):
    rng = np.random.default_rng(seed)
    cell = 1.3 * np.eye(3) + rng.uniform(-0.4, 0.4, (3, 3))
    atoms = Atoms("H6", scaled_positions=rng.uniform(-1, 1, (6, 3)), cell=cell, pbc=True)
    images = np.array(list(itertools.product(range(-4, 5), repeat=3))) @ cell
    closest = math.inf
    for a, b in itertools.combinations(atoms.positions, 2):
        closest = min(closest, np.linalg.norm(a - b + images, axis=1).min())
    if closest < 0.25:
        with pytest.raises(InputError, match=f"{closest:.3g} Å apart"):
            load(atoms)
    else:
        assert load(atoms).formula == "H6"
