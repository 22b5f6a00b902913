"""CIF: ASE parses and expands it, once what it would misread is mended or refused."""

import io
import re
import warnings
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from stdask.errors import InputError
from stdask.structures.checks import CLOSEST_APPROACH, check_occupancies
from stdask.structures.formats import ELEMENTS, Frames

_TYPE = "_atom_site_type_symbol"
_SETTING = "_symmetry_space_group_setting"
# The space groups for which the International Tables offer two origins.
_TWO_ORIGINS = (
    *(48, 50, 59, 68, 70, 85, 86, 88, 125, 126, 129, 130),
    *(133, 134, 137, 138, 141, 142, 201, 203, 222, 224, 227, 228),
)


def cif_frames(text: str) -> Frames:
    from ase.io.cif import parse_cif

    with warnings.catch_warnings():
        # ASE would drop the row, and with it an atom or a symmetry.
        warnings.filterwarnings("error", message="Wrong number")
        blocks = list(parse_cif(io.BytesIO(text.encode("ascii", errors="replace"))))
    return [partial(_read_block, b) for b in blocks if "_atom_site_label" in b or _TYPE in b]


def _read_block(block: Any) -> Atoms:
    from ase.io.cif import CIFBlock

    tags = {
        tag: [value] if tag.startswith("_atom_site_") and not isinstance(value, list) else value
        for tag, value in block.items()
    }
    labels = tags.get(_TYPE) or tags["_atom_site_label"]
    formula = str(tags.get("_chemical_formula_sum", ""))
    tags[_TYPE] = [_symbol(str(label), _TYPE in tags, formula) for label in labels]
    shares = tags.pop("_atom_site_occupancy", None)
    block = CIFBlock(block.name, _with_plain_symmetry(tags))
    sites = block.get_unsymmetrized_structure()
    if shares is not None:
        sites.info["occupancy"] = {
            index: {symbol: share}
            for index, (symbol, share) in enumerate(zip(sites.symbols, shares, strict=True))
        }
        check_occupancies(sites)
    if sites.cell.rank == 3:
        return _expanded(block, sites)
    if "_atom_site_fract_x" in tags:
        raise InputError("has fractional positions, but not all six _cell_length and _cell_angle")
    return sites


def _with_plain_symmetry(tags: dict[str, Any]) -> dict[str, Any]:
    """Listed operations say everything; else a name such as 'F d -3 m :2' has the setting."""
    operations = {tag: tags[tag] for tag in tags if tag.endswith(("pos_as_xyz", "operation_xyz"))}
    if operations:
        rest = {tag: tags[tag] for tag in tags if not tag.startswith(("_symmetry", "_space_group"))}
        return {**rest, **operations, "_space_group_it_number": 1}
    for tag in tags:
        if "name_h-m" in tag and (name := re.fullmatch(r"(.*?) *: *([12HRhr])", str(tags[tag]))):
            return {**tags, tag: name[1], _SETTING: 1 if name[2] in "1Hh" else 2}
    return tags


def _expanded(block: Any, sites: Atoms) -> Atoms:
    from ase.geometry import find_mic

    group = block.get_spacegroup(True)
    if group.nsymop == 1:
        # ASE's expansion takes quadratic time, and merges atoms that overlap.
        sites.pbc = True
        return sites
    metric = sites.cell.array @ sites.cell.array.T
    rotations = group.get_rotations()
    if np.abs(rotations.mT @ metric @ rotations - metric).max() > 0.01 * metric.max():
        raise InputError("the cell does not fit the space group; list the symmetry operations")
    if group.no in _TWO_ORIGINS and _SETTING not in block:
        warnings.warn(
            f"space group {group.no} has two origins, and the first is taken; "
            "for the other, end its name with :2",
            stacklevel=1,
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="scaled_positions .* are equivalent")
        atoms = block.get_atoms()
    for index in set(range(len(sites))) - set(atoms.arrays["spacegroup_kinds"]):
        distances = find_mic(atoms.positions - sites.positions[index], atoms.cell)[1]
        kept, dropped = atoms.symbols[int(distances.argmin())], sites.symbols[index]
        if kept != dropped or distances.min() > CLOSEST_APPROACH:
            raise InputError(f"site {index + 1} ({dropped}) and a site of {kept} overlap")
    return atoms


def _symbol(label: str, is_type: bool, formula: str) -> str:
    """The element of a type such as SI4+, or of a label such as Si1, OW or CA2."""
    letters = re.split("[^A-Za-z]", label)[0]
    short, long = letters[:1].upper(), letters[:2].capitalize()
    if long not in ELEMENTS:
        if short in ELEMENTS or letters == "D":
            return short
        raise InputError(f"the site {label!r} does not name an element")
    if is_type or not letters[:2].isupper() or short == long or short not in ELEMENTS:
        return long
    listed = {short, long} & {name.capitalize() for name in re.findall("[A-Za-z]+", formula)}
    if len(listed) != 1:
        raise InputError(f"the site {label!r} may be {short} or {long}; add the column {_TYPE}")
    return listed.pop()
