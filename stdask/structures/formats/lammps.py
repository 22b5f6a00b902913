"""The data files and text dumps of LAMMPS, whose atoms have types rather than elements."""

import re
from functools import partial

import numpy as np
from ase import Atoms
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures.elements import ELEMENTS, element_of_mass, numbers_of, remedy
from stdask.structures.motion import PER_FS, PER_PS, set_isotopes, velocities_in
from stdask.structures.reading import Frames, Reading, check_count, count_in, quoted, triples

# The unit of length of each style of units, in ångström.
_LENGTHS = {
    **{"metal": 1, "real": 1, "electron": Bohr, "nano": 10},
    **{"micro": 1e4, "cgs": 1e8, "si": 1e10},
}
# The unit of velocity of each style of units, in ASE's.
_SPEEDS = {
    **{"metal": PER_PS, "real": PER_FS, "electron": Bohr / 1.03275 * PER_FS},
    **dict.fromkeys(("nano", "micro", "si"), 1e-2 * PER_PS),
    "cgs": 1e-4 * PER_PS,
}
# In K. Velocities in real units that are taken for metal ones are a million times too cold, and so
# below this for any temperature up to 40 eV.
_COLDEST = 0.5
# For each atom style, the columns of the type and of x.
_STYLES = {
    **dict.fromkeys(("atomic", "spin", "hybrid"), (1, 2)),
    **dict.fromkeys(("charge", "dipole"), (1, 3)),
    **dict.fromkeys(("molecular", "bond", "angle"), (2, 3)),
    "sphere": (1, 4),
    "full": (2, 4),
}
_SPIN_COLUMNS = ("spx", "spy", "spz", "sp")


def dump_frames(text: str, reading: Reading) -> Frames:
    units = re.search(r"ITEM: UNITS\s+(\w+)", text[:1000])
    starts = [match.start() for match in re.finditer("ITEM: TIMESTEP", text)]
    spans = zip(starts, [*starts[1:], len(text)], strict=False)
    return [partial(_read_dump, text, slice(*span), units, reading) for span in spans]


def _unit(units: re.Match[str] | None, reading: Reading) -> float:
    style = units[1] if units else "metal"
    if style not in _LENGTHS:
        raise InputError(f"is in the units {style}, which have no length; convert it to metal ones")
    if _LENGTHS[style] != 1:
        reading.notes.append(f"lengths in the units {style}, as the file says")
    return _LENGTHS[style]


def _set_velocities(
    atoms: Atoms, rows: list[list[str]], units: re.Match[str] | None, reading: Reading
) -> None:
    """Set the velocities in the stated units, or else in those of metal and real that suit."""
    velocities = velocities_in(rows, len(atoms))
    atoms.set_velocities(velocities * _SPEEDS[units[1] if units else "metal"])
    if not units and 0 < atoms.get_temperature() < _COLDEST:
        atoms.set_velocities(velocities * _SPEEDS["real"])
        reading.notes.append("took the velocities to be in the units real")


def _read_dump(text: str, span: slice, units: re.Match[str] | None, reading: Reading) -> Atoms:
    items, unit = {}, _unit(units, reading)
    for item in text[span].split("ITEM:")[1:]:
        head, *rows = ([*line.split()] for line in item.split("\n") if line.strip())
        items[head[0]] = head, rows
    if not {"NUMBER", "BOX", "ATOMS"} <= items.keys():
        raise InputError("is cut short: a frame lacks NUMBER OF ATOMS, BOX BOUNDS or ATOMS")
    (_, *columns), rows = items["ATOMS"]
    announced = count_in(" ".join(items["NUMBER"][1][0]), "NUMBER OF ATOMS")
    check_count(announced, len(rows), "NUMBER OF ATOMS")
    if short := next((row for row in rows if len(row) != len(columns)), None):
        raise InputError(f"the row {quoted(short)} does not have the columns {quoted(columns)}")
    if "id" in columns:
        rows = _by_id(rows, columns.index("id"))
    table = dict(zip(columns, map(list, zip(*rows, strict=True)), strict=False))
    flags, bounds = items["BOX"]
    cell = _dump_cell(flags, bounds) * unit
    kind = next((k for k in ("", "s", "u", "su") if all(x + k in table for x in "xyz")), None)
    if kind is None:
        raise InputError(f"has no positions among its columns {quoted(columns)}; dump x y z")
    positions = triples(list(zip(*(table[x + kind] for x in "xyz"), strict=True)), "atom")
    positions = positions @ cell if "s" in kind else positions * unit
    # Dumps from before 2011 do not give the boundary.
    pbc = [flag == "pp" for flag in flags[-3:]] if re.match("[pfsm]{2}$", flags[-1]) else True
    atoms = Atoms(_dump_numbers(table, positions, reading), positions, cell=cell, pbc=pbc)
    if "mass" in table:
        set_isotopes(atoms, table["mass"])
    if all(f"v{x}" in table for x in "xyz"):
        velocities = [[row[columns.index(f"v{x}")] for x in "xyz"] for row in rows]
        _set_velocities(atoms, velocities, units, reading)
    atoms.info["charge"] = np.array(table.get("q", ()), float).sum()
    if all(name in table for name in _SPIN_COLUMNS):
        _set_spins(atoms, np.array([table[name] for name in _SPIN_COLUMNS], float).T)
    return atoms


def _set_spins(atoms: Atoms, rows: Array) -> None:
    """Set the moments from rows of a direction of any length and a size in Bohr magnetons."""
    lengths = np.maximum(np.linalg.norm(rows[:, :3], axis=1, keepdims=True), 1e-300)
    atoms.set_initial_magnetic_moments(rows[:, :3] / lengths * rows[:, 3:])


def _by_id(rows: list[list[str]], column: int) -> list[list[str]]:
    by_id = {int(row[column]): row for row in rows}
    if len(by_id) < len(rows):
        raise InputError("two atoms have the same id")
    return [by_id[key] for key in sorted(by_id)]


def _dump_cell(flags: list[str], bounds: list[list[str]]) -> Array:
    if "abc" in flags:
        return triples(bounds, "cell vector")
    low, high, tilts = triples([[*row, "0"] for row in bounds], "BOX BOUNDS").T
    order = [flag for flag in flags if flag in ("xy", "xz", "yz")] or ["xy", "xz", "yz"]
    xy, xz, yz = (tilts[order.index(name)] for name in ("xy", "xz", "yz"))
    # The bounds are those of the box around the tilted cell.
    a, b, c = high - low - [abs(xy) + abs(xz), abs(yz), 0]
    return np.array([[a, 0, 0], [xy, b, 0], [xz, yz, c]])


def _dump_numbers(table: dict[str, list[str]], positions: Array, reading: Reading) -> Array:
    names = table.get("element") or table.get("typelabel")
    types = table.get("type") or names or table.get("mass")
    if not types:
        raise InputError("has neither types nor elements; dump the column type or element too")
    kinds = sorted(set(types))
    name_of = dict(zip(types, names or types, strict=True))
    mass_of = dict(zip(types, table.get("mass", ()), strict=False))
    by_mass = {kind: element_of_mass(float(mass)) for kind, mass in mass_of.items()}
    # Without dump_modify element, LAMMPS calls every type C.
    unnamed = set(table.get("element", ())) == {"C"}
    if "element" in table and not (unnamed and set(by_mass.values()) - {"C"}):
        by_mass = {}
        if unnamed and len(kinds) > 1 and not reading.elements:
            reading.doubt("every type is C, as LAMMPS writes if it is told none", remedy(kinds))
    elif unnamed:
        names = None
    reading.labels.update(kinds, name_of.values())
    reading.note_guesses(by_mass, "mass")
    given = {kind for kind in kinds if reading.given_element(kind) or by_mass.get(kind)}
    pairs = zip(types, names or types, strict=True)
    labels = [kind if kind in given else name for kind, name in pairs]
    return numbers_of(labels, positions, reading, [by_mass.get(kind, "") for kind in types])


def data_frames(text: str, reading: Reading) -> Frames:
    return [partial(_read_data, text, reading)]


def _read_data(text: str, reading: Reading) -> Atoms:
    title, _, body = text.partition("\n")
    parts = re.split(r"(?m)^[ \t]*([A-Z][A-Za-z]+(?:13)?(?: [A-Z][a-z]+)*)[ \t]*(#.*)?$", body)
    header = re.sub("#.*", "", parts[0])
    sections = dict(zip(parts[1::3], zip(parts[2::3], parts[3::3], strict=True), strict=True))
    count = re.search(r"(\d+)\s+atoms\b", header)
    if not count or "Atoms" not in sections:
        raise InputError("needs a line such as '4 atoms' below its title, and a section Atoms")
    style, block = sections["Atoms"]
    rows = _rows(block)
    check_count(count_in(count[1], "the header"), len(rows), "the header")
    rows = _by_id(rows, 0)
    style = (style or "").strip("# ").split("/")[0]
    kind, x = _columns(style, rows, header)
    cell, positions = _data_cell(header), triples(rows, "atom", x)
    if all(len(row) == x + 6 and "." not in "".join(row[-3:]) for row in rows):
        positions += triples(rows, "the image of atom", x + 3) @ cell
    unit = _unit(units := re.search(r"units\s*=\s*(\w+)", title), reading)
    names, elements = _data_types(sections, reading)
    types = [row[kind] for row in rows]
    labels = [t if elements.get(t) or reading.given_element(t) else names.get(t, t) for t in types]
    numbers = numbers_of(labels, positions * unit, reading, [elements.get(t, "") for t in types])
    atoms = Atoms(numbers, positions * unit, cell=cell * unit, pbc=True)
    masses = {row[0]: "".join(row[1:2]) for row in _rows(sections.get("Masses", ("", ""))[1])}
    masses |= {names[t]: mass for t, mass in masses.items() if t in names}
    set_isotopes(atoms, [masses.get(t) or masses.get(names.get(t, ""), "") for t in types])
    if listed := _rows(sections.get("Velocities", ("", ""))[1]):
        by_id = {row[0]: row[1:4] for row in listed}
        _set_velocities(atoms, [by_id.get(row[0], []) for row in rows], units, reading)
    if x == kind + 2:  # Only a charge ever stands alone between the type and x.
        atoms.info["charge"] = sum(float(row[kind + 1]) for row in rows)
    if style.split()[:1] == ["spin"]:
        _set_spins(atoms, np.array([row[x + 3 : x + 7] for row in rows], float))
    return atoms


def _rows(block: str) -> list[list[str]]:
    return [row for line in block.split("\n") if (row := line.partition("#")[0].split())]


def _columns(style: str, rows: list[list[str]], header: str) -> tuple[int, int]:
    """The columns of the type and of x. If no style is named, exactly one must fit the rows."""
    if named := _STYLES.get("".join(style.split()[:1])):
        return named
    types = re.search(r"(\d+)\s+atom types", header)
    most = int(types[1]) if types else len(rows)

    def is_type(word: str) -> bool:
        return word[0].isalpha() or (word.isdecimal() and 1 <= int(word) <= most)

    fitting = {
        tuple(row[kind] for row in rows): (kind, x)
        for kind, x in map(_STYLES.__getitem__, ("atomic", "charge", "molecular", "full"))
        if all(len(row) in (x + 3, x + 6) and is_type(row[kind]) for row in rows)
    }
    if len(fitting) != 1:
        raise InputError(f"name its style, as in 'Atoms # charge'; known are {', '.join(_STYLES)}")
    return fitting.popitem()[1]


def _data_cell(header: str) -> Array:
    def before(keyword: str) -> list[str]:
        line = re.search(r"(?m)^(.*?)\s" + keyword.replace(" ", r"\s+"), header)
        return line[1].split() if line else []

    if before("avec"):
        return triples([before(f"{axis}vec") for axis in "abc"], "cell vector")
    bounds = [before(f"{x}lo {x}hi") for x in "xyz"]
    if any(len(pair) != 2 for pair in bounds):
        raise InputError("needs two numbers before each of xlo xhi, ylo yhi and zlo zhi")
    a, b, c = (float(high) - float(low) for low, high in bounds)
    [[xy, xz, yz]] = triples([before("xy xz yz") or ["0"] * 3], "tilt")
    return np.array([[a, 0, 0], [xy, b, 0], [xz, yz, c]])


def _data_types(
    sections: dict[str, tuple[str, str]], reading: Reading
) -> tuple[dict[str, str], dict[str, str]]:
    """Each type's label, and its element by that label, its mass or the comment on its mass."""
    row = re.compile(r"(?m)^[ \t]*([^#\s]+)[ \t]+([^#\s]+)[ \t]*#?[ \t]*(\S*)")
    labelled = row.findall(sections.get("Atom Type Labels", ("", ""))[1])
    names, elements = {kind: label for kind, label, _ in labelled}, {}
    for kind, mass, comment in row.findall(sections.get("Masses", ("", ""))[1]):
        name, by_mass = names.get(kind, comment or kind), element_of_mass(float(mass))
        if given := reading.given_element(kind) or reading.given_element(name):
            elements[kind] = given
        elif name in ELEMENTS and by_mass not in ("", name):
            raise InputError(f"type {kind} is {name}, with the mass of {by_mass}; {remedy([kind])}")
        else:
            # Force fields have names such as CA and ho, so only a plain symbol counts.
            elements[kind] = name if name in ELEMENTS else by_mass
        reading.labels.update((kind, name))
    reading.note_guesses(elements, "mass or name")
    by_label = {names[kind]: symbol for kind, symbol in elements.items() if kind in names}
    return names, elements | by_label
