"""CIF and mmCIF: the sites, expanded by the symmetry that agrees best with the rest of the file."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures.checks import check_atoms, check_overlaps
from stdask.structures.deposited import in_one_conformation, in_standard_frame, without_crystal
from stdask.structures.elements import as_symbol, candidates, letters_of, numbers_of, remedy
from stdask.structures.formats.cif_checks import contradictions, stated_formula
from stdask.structures.formats.cif_moments import has_magnetic_operations, site_moments
from stdask.structures.formats.cif_symmetry import LISTED, SymmetryOption, stated_group, symmetries
from stdask.structures.formats.cif_tags import CifBlock, blocks
from stdask.structures.hydrogens import check_hydrogens
from stdask.structures.motion import set_deuterium
from stdask.structures.reading import Frames, Reading
from stdask.structures.symmetry import filled_cell

_TYPE = "_atom_site_type_symbol"
_LABELS = ("_atom_site_label", "_atom_site_label_atom_id", _TYPE)
# By the name of ASE's array, the tags of an mmCIF: the authors' own, or else the archive's.
_NAMES = {
    "atomtypes": ("_atom_site_auth_atom_id", "_atom_site_label_atom_id"),
    "residuenames": ("_atom_site_auth_comp_id", "_atom_site_label_comp_id"),
    "chains": ("_atom_site_auth_asym_id", "_atom_site_label_asym_id"),
    "residuenumbers": ("_atom_site_auth_seq_id", "_atom_site_label_seq_id"),
    "insertion_codes": ("_atom_site_pdbx_pdb_ins_code",),
}
_CELL = [f"_cell_length_{axis}" for axis in "abc"]
_CELL += [f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")]


class _Crystal(NamedTuple):
    """What one way to read the symmetry leads to."""

    atoms: Atoms
    contradictions: list[str]
    doubt: tuple[str, str] | None
    notes: list[str]
    repeats_sites: bool = False
    """Whether some sites are images of others, so that they are no asymmetric unit."""
    is_as_listed: bool = False
    """Whether the operations are those of the file's own list."""


def frames(text: str, reading: Reading) -> Frames:
    for block in blocks(text):
        if not block.column("_atom_site_fract_x", "_atom_site_cartn_x"):
            continue
        if "dum" in (flags := block.column("_atom_site_calc_flag")):
            block = block.rows(np.array(flags) != "dum")
        models = block.column("_atom_site_pdbx_pdb_model_num")
        for model in dict.fromkeys(models or [""]):
            yield partial(_read, block, model, reading)


def _read(block: CifBlock, model: str, reading: Reading) -> Atoms:
    if model:
        block = block.rows(np.array(block["_atom_site_pdbx_pdb_model_num"]) == model)
    sites = _sites(block, reading)
    is_entry = sites.has("residuenames")
    if is_entry and sites.pbc.any():
        sites = without_crystal(sites, stated_group(block), reading) or sites
    if not sites.pbc.any():
        best = _Crystal(sites, contradictions(block, sites, np.ones(len(sites)), 1), None, [])
    else:
        best = _best_crystal(block, sites, reading)
    reading.notes += best.notes
    has_moments = best.atoms.has("initial_magmoms") and reading.system.magnetic_moments is None
    if has_moments and has_magnetic_operations(block):
        reading.doubt(
            "its magnetic symmetry operations are not applied, so that all images of a site would "
            "have the same moment",
            "save it in P 1, or set system.magnetic_moments",
        )
    for contradiction in best.contradictions:
        reading.doubt(contradiction, "correct the sites, or that statement")
    if best.doubt:
        reading.doubt(*best.doubt)
    if is_entry:
        check_hydrogens(best.atoms, reading)
    return best.atoms


def _sites(block: CifBlock, reading: Reading) -> Atoms:
    fractional = bool(block.column("_atom_site_fract_x"))
    tags = [f"_atom_site_{'fract' if fractional else 'cartn'}_{x}" for x in "xyz"]
    labels = block.column(*_LABELS)
    if any(len(block.get(tag, ())) != len(labels) for tag in tags):
        raise InputError(f"each site needs a label or a type, and {', '.join(tags)}")
    positions, cell = np.column_stack([block.numbers(tag) for tag in tags]), _cell(block)
    if fractional and cell is None:
        raise InputError("has fractional positions, but not all six _cell_length and _cell_angle")
    if cell is not None and fractional:
        positions = positions @ cell
    elif cell is not None and cell.max() < 1.001:  # An mmCIF's placeholder.
        cell = None
    elif cell is not None:
        positions = _oriented(positions, block, cell, reading)
    stated = _stated_elements(block, labels, reading)
    sites = Atoms(numbers_of(labels, positions, reading, stated), positions, cell=cell)
    sites.pbc = cell is not None
    set_deuterium(sites, block.column(_TYPE) or labels)
    sites.set_initial_magnetic_moments(site_moments(block, labels, cell))
    if len(charges := block.numbers("_atom_site_pdbx_formal_charge", default=0)):
        sites.set_initial_charges(charges)
    shares = block.numbers("_atom_site_occupancy", default=1)
    if block.column(*_NAMES["residuenames"]):
        sites = _with_residues(block, sites, shares, reading)
    present = sites[sites.numbers > 0]
    if len(shares) and not sites.has("occupancy"):
        pairs = zip(present.symbols, shares[sites.numbers > 0], strict=True)
        present.info["occupancy"] = {i: {name: share} for i, (name, share) in enumerate(pairs)}
    check_atoms(present)
    return sites


def _with_residues(block: CifBlock, sites: Atoms, shares: Array, reading: Reading) -> Atoms:
    """The sites of an mmCIF, with the names that a PDB file would give them."""

    def column(*tags: str) -> Array:
        return np.array(block.column(*tags) or [""] * len(sites))

    columns = {name: column(*tags) for name, tags in _NAMES.items()}
    numbers = columns["residuenumbers"].tolist()
    columns["residuenumbers"] = np.array([int(word or 0) for word in numbers])
    columns["hetero"] = column("_atom_site_group_pdb") == "HETATM"
    columns["occupancy"] = shares if len(shares) else np.ones(len(sites))
    for name, values in columns.items():
        sites.new_array(name, values)
    return in_one_conformation(sites, column("_atom_site_label_alt_id"), reading)


def _cell(block: CifBlock) -> Array | None:
    if not all(map(block.text, _CELL)):
        return None
    parameters = np.array([block.numbers(tag)[0] for tag in _CELL])
    x, y, z = np.cos(np.radians(parameters[3:]))
    if not (parameters.min() > 0 and 1 + 2 * x * y * z > x**2 + y**2 + z**2):
        raise InputError(f"the lengths and angles {parameters.tolist()} are those of no cell")
    return cellpar_to_cell(parameters)


def _oriented(positions: Array, block: CifBlock, cell: Array, reading: Reading) -> Array:
    name = "_atom_sites_fract_transf"
    matrix = [block.text(f"{name}_matrix[{i}][{j}]") for i in "123" for j in "123"]
    if not all(matrix):
        return positions
    shift = [float(block.text(f"{name}_vector[{i}]") or 0) for i in "123"]
    scale = np.array(matrix, dtype=float).reshape(3, 3)
    return in_standard_frame(positions, scale, cell, name, reading) + np.array(shift) @ cell


def _stated_elements(block: CifBlock, labels: list[str], reading: Reading) -> list[str]:
    """Each site's element: from its type, or else its label and the elements that are listed."""
    listed = {*stated_formula(block), *map(as_symbol, block.column("_atom_type_symbol"))} - {""}
    types = block.column(_TYPE) or [""] * len(labels)
    reading.labels.update(types)
    stated, guesses = [], {}
    for label, kind in zip(labels, types, strict=True):
        element = reading.given_element(kind) or as_symbol(kind) or reading.given_element(label)
        if not element:
            element = guesses[kind or label] = _element_of_label(kind or label, listed)
        stated.append(element)
    reading.note_guesses(guesses, "label")
    return stated


def _element_of_label(label: str, listed: set[str]) -> str:
    letters, options = letters_of(label), candidates(label)
    # Mineralogists write Wat for the oxygen of a water molecule.
    prefixes = ["O"] if letters.lower().startswith("wat") else [letters[:2], letters[:1]]
    options = [symbol for symbol in options or prefixes if symbol in listed] or options
    if len(options) > 1 and letters.isupper():
        raise InputError(f"the site {label!r} may be {' or '.join(options)}; {remedy([label])}")
    return options[0] if len(options) == 1 else ""


def _best_crystal(block: CifBlock, sites: Atoms, reading: Reading) -> _Crystal:
    options = symmetries(block, sites.cell.array)
    crystals, faults = [], []
    for symmetry in options:
        try:
            crystal = _crystal(block, sites, symmetry, replace(reading, notes=[]))
            if len(options) > 1:
                atoms = crystal.atoms
                check_overlaps(atoms.numbers, atoms.positions, atoms.cell.array)
            crystals.append(crystal)
        except InputError as error:
            faults.append(error)
    if not crystals:
        raise faults[0]
    fewest = min(len(crystal.contradictions) for crystal in crystals)
    best, *others = (crystal for crystal in crystals if len(crystal.contradictions) == fewest)
    if not others:
        # What the file says of itself has ruled out the rest.
        return best._replace(doubt=None) if len(crystals) > 1 else best
    if (listed := others[-1]).is_as_listed:
        if len(listed.atoms) == len(best.atoms):  # The sites are the whole cell already.
            return listed._replace(doubt=None)
        if best.repeats_sites:
            return listed
    return best


def _crystal(block: CifBlock, sites: Atoms, symmetry: SymmetryOption, reading: Reading) -> _Crystal:
    order, atoms, images = len(symmetry.operations[0]), sites, np.ones(len(sites), int)
    if order > 1:
        atoms, images = filled_cell(sites, symmetry.operations, reading)
        reading.notes.append(f"applied the {order} symmetry operations of {symmetry.name}")
    faults, repeats = contradictions(block, atoms, images, order), len(atoms) < images.sum()
    return _Crystal(atoms, faults, symmetry.doubt, reading.notes, repeats, symmetry.name == LISTED)
