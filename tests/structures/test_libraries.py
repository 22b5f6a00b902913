"""Why each format has a reader of its own: files that ASE or gemmi alone gets wrong.

A test here fails once the library has learnt to read its file, and our reader may then shrink.
"""

from pathlib import Path

import ase.io
import gemmi
import numpy as np
import pytest
from ase import Atoms
from loading import assert_same_atoms, load_text

from stdask.errors import InputError

INPUTS = Path(__file__).parent / "inputs"
PAIR = Atoms("SiCl", [[1, 1, 1], [3, 1, 1]], cell=[5, 5, 5], pbc=True)
VECTORS = "5 0 0\n0 5 0\n0 0 5\n"
SI, CL = "1 1 1\n", "3 1 1\n"
DIRECT = ".2 .2 .2\n.6 .2 .2\n"
DUMP = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 5\n0 5\n0 5\n"
DATA = "t\n\n2 atoms\n2 atom types\n0 5 xlo xhi\n0 5 ylo yhi\n0 5 zlo zhi\n\nMasses\n\n"
CIF = (
    "data_x\n_cell_length_a 5\n_cell_length_b 5\n_cell_length_c 5\n_cell_angle_alpha 90\n"
    "_cell_angle_beta 90\n_cell_angle_gamma 90\nloop_\n_atom_site_label\n_atom_site_fract_x\n"
    "_atom_site_fract_y\n_atom_site_fract_z\n"
)
PDB = "HETATM    1 {0}   UNK A   1       {1}   1.000   1.000  1.00  0.00          {0}\n"
GRO = "    1MOL     {}    1   0.{}0000   0.10000   0.10000\n"
G96 = "    1 MOL   {}    1    0.{} 0.1 0.1\n"

# By the library's name for the format: the pair of atoms, in a file that is right.
MISREAD = {
    "extxyz": "2\n# CELL(abcABC): 5 5 5 90 90 90 positions{angstrom} cell{angstrom}\n"
    f"Si {SI}Cl {CL}",
    "vasp": f"x\n1\n{VECTORS}Si\nCl\n1\n1\nDirect\n{DIRECT}",
    "vasp-xdatcar": f"x\n1\n{VECTORS}Si_sv/1a Cl/4d\n1 1\nDirect configuration= 1\n{DIRECT}",
    "lammps-dump-text": f"{DUMP}ITEM: ATOMS type element mass x y z\n1 C 28.09 {SI}2 C 35.453 {CL}",
    "lammps-data": f"{DATA}1 1.0 # Si\n2 1.0 # Cl\n\nAtoms # atomic\n\n1 1 {SI}2 2 {CL}",
    "espresso-in": "&system\nibrav=1, A=5, nat=2, ntyp=2\n/\nATOMIC_SPECIES\nSi 1 Si.upf\n"
    f"Cl 1 Cl.upf\nATOMIC_POSITIONS angstrom\nSi {SI}Cl {CL}",
    "cube": "x\ny\n2 0 0 0\n-1 5 0 0\n-1 0 5 0\n-1 0 0 5\n" + f"14 0 {SI}17 0 {CL}1.0\n",
    "gromacs": "x\n2\n" + GRO.format("Si", 1) + GRO.format("Cl", 3) + "0.5 0.5 0.5\n",
    "gromos": f"POSITION\n{G96.format('SI', 1)}{G96.format('CL', 3)}END\nBOX\n.5 .5 .5\nEND\n",
    "xsf": f"DIM-GROUP\n3 1\nPRIMVEC\n{VECTORS}PRIMCOORD\n2 1\n14 {SI}17 {CL}",
    "cif": CIF + "Si 1/5 1/5 1/5\nCl 3/5 1/5 1/5\n",
    "pdb": "CRYST1 5 5 5 90 90 90 P 1\n" + PDB.format("SI", "1.000") + PDB.format("CL", "3.000"),
}
# Files that are wrong, and the cause that stdask names.
ACCEPTED = [
    ("vasp", f"x\n1\n{VECTORS}Si\n1\nDirect\n{DIRECT}", "more positions"),
    ("vasp", (INPUTS / "poscar-title-guess/POSCAR").read_text(), "a guess from the title"),
    ("lammps-dump-text", f"{DUMP}ITEM: ATOMS type x y z\n1 {SI}2 {CL}", "atom types"),
    ("lammps-dump-text", f"{DUMP}ITEM: ATOMS element x y z\nSi {SI}", "announces 2 atoms, but 1"),
    ("lammps-data", f"{DATA}1 14.027\n2 15.035\n\nAtoms\n\n1 1 {SI}2 2 {CL}", "atom types"),
    ("xsf", f"CRYSTAL\nPRIMVEC\n{VECTORS}PRIMCOORD\n1 1\n14 {SI}17 {CL}", "announces 1 atoms"),
    ("cif", (INPUTS / "cif-identity-only/s.cif").read_text(), "1 of the 192"),
    ("pdb", PDB.format("CL", "3,125"), "three coordinates"),
]


def by_library(path, name):
    if name == "cif":
        crystal = gemmi.read_small_structure(str(path))
        sites = crystal.get_all_unit_cell_sites()
        positions = [site.orth(crystal.cell).tolist() for site in sites]
    elif name == "pdb":
        crystal = gemmi.read_pdb(str(path))
        sites = [site.atom for site in crystal[0].all()]
        positions = [site.pos.tolist() for site in sites]
    else:
        return ase.io.read(path, format=name)
    return Atoms([site.element.name for site in sites], positions, cell=crystal.cell.parameters)


def is_the_pair(path, name):
    try:
        atoms = by_library(path, name)
    except Exception:  # The libraries fail with every type of exception.
        return False
    return (
        atoms.get_chemical_symbols() == ["Si", "Cl"]
        and np.allclose(atoms.positions, PAIR.positions)
        and np.allclose(atoms.cell, PAIR.cell)
    )


@pytest.mark.parametrize("name", MISREAD)
def test_a_right_file_that_the_library_misreads_or_refuses(tmp_path, name):
    assert_same_atoms(load_text(tmp_path, "a", MISREAD[name], format=name), PAIR)
    assert not is_the_pair(tmp_path / "a", name)


@pytest.mark.parametrize(("name", "text", "cause"), ACCEPTED, ids=[row[0] for row in ACCEPTED])
def test_a_wrong_file_that_the_library_accepts(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        load_text(tmp_path, "a", text, format=name)
    assert len(by_library(tmp_path / "a", name))


@pytest.mark.parametrize("name", ["extxyz", "vasp", "xsf", "gromacs", "cif", "pdb"])
def test_the_library_does_read_the_pair_as_ase_writes_it(tmp_path, name):
    ase.io.write(tmp_path / "a", PAIR, format="proteindatabank" if name == "pdb" else name)
    assert is_the_pair(tmp_path / "a", name)
