"""Entries of the Protein Data Bank as they are downloaded and edited, as PDB and as mmCIF."""

from pathlib import Path

import gemmi
import numpy as np
import pytest
from ase.build import molecule
from ase.spacegroup import crystal
from ase.units import Bohr
from loading import assert_same_atoms, load, load_text

from stdask.errors import InputError

INPUTS = Path(__file__).parent / "inputs"
METHANOL = (INPUTS / "pdb-alternate-locations/s.pdb").read_text()
WATER = (INPUTS / "pdb-space-group/s.pdb").read_text()
GLYCINE = {
    **{"N": (1.93, 0.09, 0), "CA": (0.72, -0.73, 0), "C": (-0.55, 0.11, 0)},
    **{"O": (-0.58, 1.32, 0), "OXT": (-1.66, -0.67, 0), "HXT": (-2.43, -0.06, 0)},
    **{"H": (1.92, 0.7, 0.81), "H2": (1.92, 0.7, -0.81)},
    **{"HA2": (0.71, -1.39, 0.87), "HA3": (0.71, -1.39, -0.87)},
}
CRYSTAL = "CRYST1   19.000   21.000   23.000  90.00  90.00  90.00 P 21 21 21    4\n"
HYDRATE = {"O": (5, 5, 5), "H1": (5.96, 5, 5), "H2": (4.76, 5.93, 5)}


def residue(name, atoms, number=1, share=1.0, letter=" "):
    return "".join(
        f"ATOM      1  {atom:3}{letter}{name:4}A{number:4}    {x:8.3f}{y:8.3f}{z:8.3f}"
        f"{share:6.2f} 10.00           {atom[0]}\n"
        for atom, (x, y, z) in atoms.items()
    )


def without(atoms, *starts):
    return {name: place for name, place in atoms.items() if not name.startswith(starts)}


def of_molecule(name, shift=0):
    atoms = molecule(name)
    return {f"{atom.symbol}{atom.index}": atom.position + shift for atom in atoms}


@pytest.fixture(params=["pdb", "cif"])
def read(request, tmp_path):
    """A function that reads the text of a PDB file, or the mmCIF that gemmi makes of it."""

    def read_text(text, **keys):
        if request.param == "cif":
            entry = gemmi.read_pdb_string(text)
            entry.setup_entities()
            text = entry.make_mmcif_document().as_string()
        return load_text(tmp_path, f"a.{request.param}", text, **keys)

    return read_text


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ((INPUTS / "pdb-without-hydrogens/s.pdb").read_text(), "ALA 1 and 1 more"),
        (residue("GLY", without(GLYCINE, "HA")), "GLY 1;"),
        (residue("GLY", GLYCINE) + residue("HOH", without(HYDRATE, "H"), 2), "HOH 2;"),
        (
            residue("GLY", GLYCINE) + residue("BNZ", without(of_molecule("C6H6", 6), "H"), 2),
            "BNZ 2;",
        ),
        (residue("LIG", without(of_molecule("CH3CONH2"), "H")), "LIG 1;"),
        ("".join(residue("ALA", {"CA": (3.8 * n, 0, 0)}, n) for n in range(5)), "ALA 0 and 4"),
    ],
    ids=["X-ray", "united atoms", "water", "bound ligand", "lone ligand", "trace"],
)
def test_missing_hydrogens_are_refused_with_a_tool_that_adds_them(read, text, place):
    with pytest.raises(InputError, match=f"lacks hydrogens in {place}.*PDBFixer"):
        read(text)
    assert len(read(text, as_listed=True).numbers) == text.count("\n") - text.count("END")


@pytest.mark.parametrize("name", ["CO2", "CO", "CS2", "NCCN", "CCl4", "C60", "COF2", "N2O"])
def test_a_molecule_that_has_no_hydrogens_is_read(tmp_path, name):
    molecule(name).write(tmp_path / "a.pdb")
    assert load(tmp_path / "a.pdb").formula == molecule(name).get_chemical_formula()


def test_a_molecule_without_hydrogens_is_read_beside_a_protein(read):
    assert (
        read(residue("GLY", GLYCINE) + residue("CO2", of_molecule("CO2", 6), 2)).formula
        == "C3H5NO4"
    )


def test_hydrogens_are_found_across_the_faces_of_a_box(read):
    wrapped = {name: np.mod(place, [19, 21, 23]) for name, place in GLYCINE.items()}
    box = read(CRYSTAL.replace("P 21 21 21", "P 1       ") + residue("GLY", wrapped))
    assert (box.formula, all(box.pbc)) == ("C2H5NO2", True)


def test_united_atoms_of_gromacs_are_refused_too(tmp_path):
    rows = [
        f"    1GLY  {name:>5}    1{x / 10:8.3f}{y / 10:8.3f}{z / 10:8.3f}\n"
        for name, (x, y, z) in without(GLYCINE, "HA").items()
    ]
    with pytest.raises(InputError, match="lacks hydrogens in GLY 1"):
        load_text(tmp_path, "a.gro", f"x\n8\n{''.join(rows)}2 2 2\n")


def test_real_entries(shared, read):
    downloaded = (shared / "structures/pdb/1aki.pdb").read_text()
    with pytest.raises(InputError, match="lacks hydrogens in LYS 1 and 206 more"):
        read(downloaded)
    assert len(load(shared / "structures/lysozyme/lysozyme.pdb").numbers) == 2616


@pytest.mark.parametrize(
    ("first", "second", "letter", "x"),
    [("0.60", "0.40", "A", 0.879), ("0.30", "0.70", "B", -0.51), ("1.00", "1.00", "A", 0.879)],
)
def test_the_most_occupied_location_is_taken(read, first, second, letter, x):
    found = read(METHANOL.replace(" 0.60 ", f" {first} ").replace(" 0.40 ", f" {second} "))
    assert (found.formula, found.positions[3, 0] * Bohr) == ("CH4O", pytest.approx(x))
    assert f"most occupied ({letter}), and left out 1 atom" in found.note


def test_each_residue_has_a_location_of_its_own(read):
    def water(number, letter, share, x):
        moved = {name: np.add(place, [x, 0, 0]) for name, place in HYDRATE.items()}
        return residue("HOH", moved, number, share, letter)

    text = residue("GLY", GLYCINE) + water(2, "A", 0.7, 0) + water(2, "B", 0.3, 1)
    text += water(3, "A", 0.4, 4) + water(3, "B", 0.6, 5)
    # The first is more often absent than present, and the second has no alternative.
    text += water(4, "B", 0.3, 9) + water(5, " ", 0.9, 13)
    found = read(text)
    assert found.positions[10::3, 0] * Bohr == pytest.approx([5, 10, 18])
    assert found.names["residue_numbers"][10::3].tolist() == [2, 3, 5]


@pytest.mark.parametrize("group", ["P 21 21 21", "P212121   "])
def test_a_small_molecule_s_space_group_is_applied(read, group):
    sites = np.array([row.split()[6:9] for row in WATER.splitlines()[1:4]], float)
    expected = crystal("OHH", sites / [4.9, 5.2, 5.6], spacegroup=19, cell=np.diag([4.9, 5.2, 5.6]))
    assert_same_atoms(read(WATER.replace("P 21 21 21", group)), expected)
    assert read(WATER, boundary="open").formula == "H2O"


def test_a_protein_is_taken_out_of_its_crystal_unless_that_is_asked_for(read):
    text = CRYSTAL + residue("GLY", GLYCINE)
    alone = read(text)
    assert (alone.formula, any(alone.pbc)) == ("C2H5NO2", False)
    assert "without their crystal in P 21 21 21" in alone.note
    assert read(text, boundary="periodic").formula == "C8H20N4O8"


def test_a_protein_keeps_a_cell_of_p_1_only_if_it_fills_it_or_is_wrapped_into_it(read):
    def box(edges, wrap=False):
        text = "CRYST1{:9.3f}{:9.3f}{:9.3f}  90.00  90.00  90.00 P 1\n".format(*edges)
        for number, corner in enumerate(np.ndindex(2, 2, 3)):
            places = np.array([*GLYCINE.values()]) + np.multiply(corner, [6.5, 4.5, 3.5])
            places = places % edges if wrap else places
            text += residue("GLY", dict(zip(GLYCINE, places, strict=True)), number)
        return read(text)

    assert not any(box([30, 20, 10.5]).pbc)
    assert all(box([30, 20, 10.5], wrap=True).pbc)
    assert all(box([13, 9, 10.5]).pbc)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WATER.replace("P 21 21 21", "P 41 21 2 "), "not of this cell"),
        (WATER.replace("P 21 21 21", "P m m m   ").replace("2.508", "2.550"), "P m m m, .*overlap"),
        (WATER.replace("2.508   4.942", "2,508   4.942"), "atom 1 should have three coordinates"),
        ("HETATM    1  NA  LIG A   1       0.000   0.000   0.000\n", "column 14.*system.elements"),
        ("SCALE1 .3 .0 .0\nSCALE2 .0 .3 .0\nSCALE3 .0 .0 .3\n" + WATER, "SCALE does not fit"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, "a.pdb", text)


def test_what_gemmi_alone_would_misread(tmp_path):
    """A cell out of its columns, a residue of four letters, and a number that comes again."""
    waters = [
        residue("TIP3", {name: np.add(place, 3 * n) for name, place in HYDRATE.items()}, n % 2)
        for n in range(3)
    ]
    found = load_text(tmp_path, "a.pdb", "CRYST1 20 21 22 90 90 90 P 1 1\n" + "".join(waters))
    assert found.cell * Bohr == pytest.approx(np.diag([20, 21, 22]))
    assert found.names["residue_numbers"].tolist() == [0] * 3 + [1] * 3 + [0] * 3
    assert (set(found.names["residue_names"]), set(found.names["chains"])) == ({"TIP3"}, {"A"})


def test_as_listed_leaves_a_space_group_unapplied(tmp_path):
    found = load_text(tmp_path, "a.pdb", WATER, as_listed=True)
    assert (found.formula, all(found.pbc)) == ("H2O", True)
