"""LAMMPS, VASP, XSF, cube, XYZ, PDB and GROMACS, as their programs write them."""

import re

import ase.io
import gemmi
import numpy as np
import pytest
from ase import Atoms
from ase.build import fcc111
from ase.geometry import cellpar_to_cell
from ase.units import Bohr
from loading import assert_same_atoms, load, load_text

from stdask.errors import InputError

CELL = np.array([[5, 0, 0], [1, 6, 0], [-0.5, 0.8, 7]])
CRYSTAL = Atoms("Si2Cl", [[1, 1, 1], [3, 2, 4], [2, 5, 6]], cell=CELL, pbc=True)
FRACTIONS = CRYSTAL.get_scaled_positions()


def rows(labels, values, tail=""):
    lines = zip(labels, values, strict=True)
    return "".join(f"{label} {x:.8f} {y:.8f} {z:.8f}{tail}\n" for label, (x, y, z) in lines)


def dump(columns, labels, values=CRYSTAL.positions):
    box = "ITEM: BOX BOUNDS xy xz yz pp pp pp\n-0.5 6 1\n0 6.8 -0.5\n0 7 0.8\n"
    atoms = f"ITEM: ATOMS {columns}\n" + rows(labels, values)
    return f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n3\n{box}{atoms}"


def data(labels, masses="1 28.0855\n2 35.45", style="", tail=""):
    box = "0 5 xlo xhi\n0 6 ylo yhi\n0 7 zlo zhi\n1 -0.5 0.8 xy xz yz\n"
    atoms = f"Atoms {style}\n\n" + rows(labels, CRYSTAL.positions, tail)
    header = f"title\n\n3 atoms\n2 atom types\n{box}"
    return f"{header}\nMasses\n\n{masses}\n\n{atoms}\nVelocities\n\n1 0 0 0\n"


BLANK = [""] * 3
TYPES = ["1 1", "2 1", "3 2"]
SYMBOLS = ["Si", "Si", "Cl"]
VECTORS, DIRECT = rows(BLANK, CELL), rows(BLANK, FRACTIONS)
VASP = f"x\n1.0\n{VECTORS}Si_sv/1a2b3c Cl/4d5e\n2 1\n"
XSF = f"# x\nCRYSTAL\nPRIMVEC\n{VECTORS}PRIMCOORD\n3 1\n" + rows([14, "SI", 17], CRYSTAL.positions)
CUBE = "x\ny\n3 0 0 0\n" + rows([1] * 3, CELL / Bohr)
CUBE += rows(["14 4.0", "14 4.0", "17 7.0"], CRYSTAL.positions / Bohr) + "1.0E-3\n"
IPI = "3\n# CELL(abcABC): {} {} {} {} {} {} Step: 1 Bead: 0 ".format(*CRYSTAL.cell.cellpar())
GRO = "x\n3\n" + "".join(
    f"    1MOL  {name:>5}    1{x:10.5f}{y:10.5f}{z:10.5f}\n"
    for name, (x, y, z) in zip(["SI", "SI2", "CL"], CRYSTAL.positions / 10, strict=True)
)
GRO += "0.5 0.6 0.7 0 0 0.1 0 -0.05 0.08\n"
WRITTEN = {
    "dump.xyz": dump("id type element x y z", ["3 1 Si", "1 1 Si", "2 2 Cl"]),
    "scaled.dump": dump("type mass xs ys zs", ["1 28.09", "1 28.09", "2 35.453"], FRACTIONS),
    "default.dump": dump("type element mass x y z", ["1 C 28.09", "1 C 28.09", "2 C 35.453"]),
    "atomic.lmp": data(TYPES, tail=" 0 -1 2"),
    "data.charge": data([f"{label} 0.0" for label in TYPES]),
    "full.data": data(["1 9 1 .1", "2 9 1 .1", "3 9 2 -.2"], "1 1.0 # Si\n2 35.5 # cl", "# full"),
    "labels.data": data(["1 a", "2 a", "3 Cl"], "a 28\nCl 1\n\nAtom Type Labels\n\n1 a\n2 Cl"),
    "XDATCAR": f"{VASP}Direct configuration= 1\n{VECTORS}Direct configuration= 2\n{DIRECT}",
    "XDATCAR_npt": f"{VASP.replace('1.0', '2.0', 1)}Direct configuration= 1\n{DIRECT}"
    f"{VASP}Direct configuration= 2\n{DIRECT}",
    "XDATCAR.old": f"{VASP}\n{VECTORS}\n{DIRECT}",
    "CHGCAR": f"{VASP}Direct\n{DIRECT}\n 1 1 2\n 0.1 0.2\n",
    "unnamed": VASP.replace("1.0", "-210 volume", 1) + "cart\n" + rows(BLANK, CRYSTAL.positions),
    "POSCAR": f"x\n1\n{VECTORS}2 1\ndirect\n"
    + "".join(f"{row} {name}\n" for row, name in zip(DIRECT.splitlines(), SYMBOLS, strict=True)),
    "formula.vasp": f"relaxed Si2Cl\n1\n{VECTORS}2 1\ndirect\n{DIRECT}",
    "a.xsf": XSF + "ATOMS\n1 0 0 0\nBEGIN_BLOCK_DATAGRID_3D\nATOMS\n",
    "a.cub": CUBE,
    "ipi.xyz": IPI
    + "positions{atomic_unit} cell{angstrom}\n"
    + rows(SYMBOLS, CRYSTAL.positions / Bohr),
    "a.extxyz": f'3\nLattice="{" ".join(VECTORS.split())}" Properties=id:I:1:species:S:1:pos:R:3\n'
    + rows(["1 Si1", "2 Si_b", "3 Cl-"], CRYSTAL.positions),
    "a.gro": GRO.replace("0.5 0.6", "0.9 0.9") + GRO,
}


@pytest.mark.parametrize("name", WRITTEN)
def test_one_crystal_as_programs_write_it(tmp_path, name):
    assert_same_atoms(load_text(tmp_path, name, WRITTEN[name]), CRYSTAL)


@pytest.mark.parametrize(
    ("ase_format", "options"),
    [
        ("lammps-data", {"masses": True, "atom_style": "full"}),
        *((name, {}) for name in ("vasp-xdatcar", "gromacs", "gromos", "cube", "dlp4", "gen")),
    ],
)
def test_a_format_can_be_named(tmp_path, ase_format, options):
    ase.io.write(tmp_path / "a.cif", CRYSTAL, format=ase_format, **options)
    assert_same_atoms(load(tmp_path / "a.cif", format=ase_format.upper()), CRYSTAL)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.dump", dump("id type x y z", TYPES), r"atom types \(1, 2\)"),
        ("a.dump", WRITTEN["dump.xyz"] + "4 1 Si 0 0 0\n", "announces 3 atoms, but 4"),
        ("a.dump", "ITEM: UNITS\nlj\n" + WRITTEN["dump.xyz"], "units lj"),
        ("a.lmp", data(TYPES, "1 1.0\n2 14.027"), r"atom types \(1, 2\)"),
        ("a.lmp", data(TYPES, "1 28.085 # Al\n2 35.45"), "type 1 is Al, with the mass of Si"),
        ("a.lmp", data(TYPES).replace("3 atoms", "4 atoms"), "announces 4 atoms, but 3"),
        ("a.lmp", data(["1 1 2", "2 1 2", "3 2 1"]), "name its style"),
        ("XDATCAR", WRITTEN["XDATCAR"][:-40], "cut short"),
        ("a.xsf", XSF + "1 0 0 0\n", "announces 3 atoms, but 4"),
        ("a.xsf", XSF.replace("3 1", "4 1"), "announces 4 atoms, but 3"),
        ("a.cube", CUBE.replace("3 0 0 0", "2 0 0 0"), "announces 2 atoms, but 3"),
        ("a.cube", CUBE.replace("3 0 0 0", "4 0 0 0"), "announces 4 atoms, but 3"),
        ("a.gro", GRO.replace("\n3\n", "\n4\n"), "announces 4 atoms, but 3"),
        ("a.gro", GRO.replace("   CL", "   MW"), "MW is a dummy atom"),
        ("a.xyz", IPI + "\n" + rows(SYMBOLS, CELL), "i-PI header"),
        ("a.xyz", IPI + "forces{ase} cell{ase}\n" + rows(SYMBOLS, CELL), "trajectory of forces"),
        ("a.xyz", "1\n\nH 0 0 x\n", "atom 1 should have three coordinates, not 'H 0 0 x'"),
        ("a.xyz", "1\n\nH 0,0 0,0 1,4\n", "three coordinates"),
        ("a.xyz", "1\n\nSite1 0 0 0\n", "cannot tell the element of Site1"),
        ("CHGCAR", WRITTEN["CHGCAR"].replace("1.0", "1,5", 1), "line 2 should be the scale"),
        ("a.pdb", " ATOM      1  N   GLY", "must start in column 1"),
        ("a.res", "TITL x\nCELL 1 5 5 5 90 90 90\nLATT 1\nSFAC C\nC 1 .1 .2 .3 1\n", "symmetry"),
        ("a.gen", "2 C\nH\n1 1 0 0 0\n", "announces 2 atoms, but 1"),
        ("a.gen", "1 C\nH\n1 x\n", "cannot be read in the format gen: it is cut short"),
    ],
)
def test_refusals(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, name, text)


def test_the_input_s_elements_override_the_file(tmp_path):
    assert load_text(tmp_path, "a.gro", GRO, elements={"cl": "none"}).formula == "Si2"
    assert load_text(tmp_path, "a.lmp", data(TYPES), elements={2: "F"}).formula == "FSi2"
    assert_same_atoms(
        load_text(tmp_path, "a", dump("id type x y z", TYPES), elements=["Si", "Cl"]), CRYSTAL
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"format": "lamps-data"}, "did you mean 'lammps-data'"),
        ({"elements": ["Qq"]}, "elements: 'Qq' is not the symbol"),
    ],
)
def test_a_mistyped_format_or_element_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, "a", data(TYPES), **keys)


@pytest.mark.parametrize(
    ("comment", "unit"),
    [
        *((text, Bohr) for text in ("bohr", "H2, units=Bohr", "coordinates in atomic units")),
        *((text, 1) for text in ("Au", "E = -1.1 a.u.", "R = 1.4 bohr", "energy units: a.u.")),
        *((text, 1) for text in ("converted from bohr to angstrom", "was bohr, units=angstrom")),
    ],
)
def test_a_unit_in_the_comment(tmp_path, comment, unit):
    found = load_text(tmp_path, "a.xyz", f"2\n{comment}\nH 0 0 0\nH 0 0 1.4\n")
    assert found.positions[1, 2] * Bohr == pytest.approx(1.4 * unit)


def test_small_numbers_may_be_types(tmp_path):
    text = "3\n\n" + rows([1, 1, 2], CELL)
    with pytest.raises(InputError, match="may be atom types"):
        load_text(tmp_path, "a.xyz", text)
    assert load_text(tmp_path, "a.xyz", text, elements=["H", "He"]).formula == "H2He"


@pytest.mark.parametrize(
    ("name", "text", "cause", "keys"),
    [
        (
            "a.dump",
            dump("type element x y z", ["1 C", "1 C", "2 C"]),
            "every type is C",
            {"elements": ["Si", "Cl"]},
        ),
        (
            "POSCAR",
            f"{VASP}Direct\n" + rows(BLANK, FRACTIONS, " Si"),
            "differ from its line",
            {"as_listed": True},
        ),
        ("a.axsf", f"ANIMSTEPS 2\n{XSF}", "announces 2 frames", {"frame": 0}),
        ("a.cube", CUBE.replace("1 9.44", "1 1.44"), "further than its grid", {"boundary": "open"}),
        (
            "a.xyz",
            "3\nthis one is bohr\n" + rows(SYMBOLS, CELL),
            "speaks of bohr",
            {"as_listed": True},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 9 else "",
)
def test_a_doubt_is_a_refusal_that_a_key_settles(tmp_path, name, text, cause, keys):
    with pytest.raises(InputError, match=cause):
        load_text(tmp_path, name, text)
    assert load_text(tmp_path, name, text, **keys).formula == "ClSi2"


@pytest.mark.parametrize(("distance", "formula"), [(1.43, "CO"), (2.1, "CaO")])
def test_bonds_tell_carbon_from_calcium(tmp_path, distance, formula):
    found = load_text(tmp_path, "a.xyz", f"2\n\nCA 0 0 0\nO 0 0 {distance}\n")
    assert found.formula == formula
    assert f"CA as {formula[:-1]}" in found.note


RESIDUES = {
    "ARG": "N CA C O CB CG CD NE CZ NH1 NH2 HA HE HG2 HH11 1HD",
    "CYS": "N CA C O CB SG HG OXT",
    "HID": "CE1 ND1 NE2 HE1",
    "DA": "P OP1 O5' C1' HO3'",
    "HOH": "O H1 H2",
    "MSE": "SE",
    "CA": "CA",
    "ZN": "ZN",
    "SOD": "SOD",
}
IONS = {"SE": "Se", "CA": "Ca", "ZN": "Zn", "SOD": "Na"}


def protein(ending):
    atoms = [(name, residue) for residue, names in RESIDUES.items() for name in names.split()]
    lines = []
    for index, (name, residue) in enumerate(atoms):
        ion = name == RESIDUES[residue]
        element = IONS[name] if ion else re.search("[A-Z]", name)[0]
        field = name if ion or len(name) == 4 or name[0].isdigit() else f" {name}"
        start = f"ATOM  {index:5} {field:4} {residue:>3} A{list(RESIDUES).index(residue):4}    "
        end = ending.format(element=element.upper(), line=index)
        lines.append(f"{start}{3.0 * index:8.3f}   0.000   0.000  1.00  0.00      {end}\n")
    return "".join(lines)


@pytest.mark.parametrize("ending", ["    {element:>2}", "", "1ABC{line:4}", "     {element:2}"])
def test_a_protein_with_and_without_its_element_column(tmp_path, ending):
    assert load_text(tmp_path, "a.pdb", protein(ending)).formula == "C11H10CaN7NaO6PSSeZn"


def test_an_element_column_that_only_repeats_the_name(tmp_path):
    row = "ATOM      1  {0:3} GLY A   1    {1:8.3f}   0.000   0.000  1.00  0.00          {0:>2}\n"
    assert load_text(tmp_path, "a.pdb", row.format("N", 0) + row.format("CA", 1.46)).formula == "CN"


def test_a_protein_as_mmcif_with_two_models(tmp_path):
    model = protein("    {element:>2}")
    text = "".join(f"MODEL     {number:4}\n{model}ENDMDL\n" for number in (1, 2))
    document = gemmi.read_pdb_string(text).make_mmcif_document()
    found = load_text(tmp_path, "a.cif", document.as_string())
    assert (found.formula, all(found.pbc)) == ("C11H10CaN7NaO6PSSeZn", False)
    assert "frame 1 (counting from 0) of 2" in found.note


def test_a_slab_needs_room_in_its_cell():
    slab = fcc111("Al", (1, 1, 3), vacuum=1)
    assert load(slab).pbc == (True, True, False)
    slab.cell = cellpar_to_cell([*slab.cell.lengths()[:2], 4, 90, 90, 60])
    with pytest.raises(InputError, match="fold onto"):
        load(slab)
    assert load(slab, boundary="open").formula == "Al3"
