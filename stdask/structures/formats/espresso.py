"""The input of Quantum ESPRESSO's pw.x, cp.x and neb.x."""

import ast
import operator
import re
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import create_units

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures import space_groups
from stdask.structures.elements import as_symbol, candidates, numbers_of, remedy
from stdask.structures.formats.bravais import bravais_cell
from stdask.structures.motion import set_deuterium, set_isotopes
from stdask.structures.per_atom import SHARES
from stdask.structures.reading import Frames, Reading, check_count, from_angles, quoted, triples
from stdask.structures.symmetry import Operations, expanded

# The bohr of ASE's reader of these files, so that a stored run finds its atoms where they were.
_BOHR = create_units("2006")["Bohr"]
_CARD = re.compile(
    r"(?im)^[ \t]*(ATOMIC_[A-Z]+|CELL_PARAMETERS|\w*K_POINTS|OCCUPATIONS(?!\s*=)|CONSTRAINTS"
    r"|HUBBARD(?!\w)|SOLVENTS)(.*)$"
)
_OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.Pow: operator.pow},
    **{ast.USub: operator.neg, ast.UAdd: operator.pos},
}
# The ibrav of each crystal system's conventional cell.
_IBRAV_OF_SYSTEM = {
    **{"triclinic": 14, "monoclinic": -12, "orthorhombic": 8, "tetragonal": 6},
    **{"trigonal": 4, "hexagonal": 4, "cubic": 1},
}
Card = tuple[str, list[list[str]]]
"""The option after a card's name, and its rows."""


class _Namelist(dict[str, str]):
    """The namelist &system, with keys such as celldm(1)."""

    def __init__(self, text: str) -> None:
        namelist = re.search(r"(?is)&system\b(.*?)(?:/|&|$)", text)
        if not namelist:
            raise InputError("has no namelist &system")
        parts = re.split(r"([a-z]\w*)\s*(?:\(([^()]*)\))?\s*=", namelist[1].lower())
        for name, index, values in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
            first = int(index) if index and index.strip().isdecimal() else 1
            for offset, value in enumerate(re.split(r"\s*,\s*|\s+", values.strip())):
                if value:
                    self[f"{name}({first + offset})"] = value

    def number(self, name: str, index: int = 1) -> float:
        value = self.get(f"{name}({index})", "0")
        try:
            return float(value)
        except ValueError:
            raise InputError(f"{name} in &system should be a number, not {value!r}") from None

    def flag(self, name: str, default: str) -> bool:
        return self.get(f"{name}(1)", default).lstrip(".").startswith("t")


def frames(text: str, reading: Reading) -> Frames:
    # A string may hold a / or a !, and none is needed.
    text = re.sub(r"""'[^'\n]*'|"[^"\n]*"|[!#].*""", "", text)
    system, parts = _Namelist(text), _CARD.split(text)
    cards: dict[str, list[Card]] = {}
    for name, option, block in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        # Commas may part numbers, but 0,5 must not pass for two.
        lines = re.sub(r",(?!\d+(?![\d.]))", " ", block).split("\n")
        rows = [row for line in lines if (row := line.split())]
        cards.setdefault(name.upper(), []).append((option.lower(), rows))
    if "ATOMIC_POSITIONS" not in cards:
        raise InputError("has no card ATOMIC_POSITIONS")
    return [partial(_read, system, cards, card, reading) for card in cards["ATOMIC_POSITIONS"]]


def _read(system: _Namelist, cards: dict[str, list[Card]], card: Card, reading: Reading) -> Atoms:
    option, rows = card
    rows = list(takewhile(lambda row: re.match(r"[-+(.\d$]", "".join(row[1:2])), rows))
    check_count(int(system.number("nat")), len(rows), "nat")
    if any(re.fullmatch(r"\d+[a-z]", row[1]) for row in rows):
        raise InputError("has Wyckoff letters; give the three coordinates of each site instead")
    positions = triples([[_evaluated(word) for word in row[1:4]] for row in rows], "atom")
    sites = np.arange(len(rows))
    if "crystal_sg" in option:
        cell, operations, to_primitive = _space_group(system)
        positions, sites = expanded(positions @ to_primitive, operations, cell, reading)
        positions = positions @ cell
    else:
        cell, alat = _cell(system, cards.get("CELL_PARAMETERS", [None])[-1])
        positions = positions @ cell if "crystal" in option else positions * _unit(option, alat)
    species = [row for row in cards.get("ATOMIC_SPECIES", [("", [])])[0][1] if len(row) > 2]
    labels = [rows[site][0] for site in sites]
    elements = _elements(species, reading)
    stated = [elements.get(label.lower(), "") for label in labels]
    atoms = Atoms(numbers_of(labels, positions, reading, stated), positions, cell=cell, pbc=True)
    masses = {row[0].lower(): row[1] for row in species}
    set_isotopes(atoms, [masses.get(label.lower(), "") for label in labels])
    set_deuterium(atoms, labels)
    if "ATOMIC_VELOCITIES" in cards:  # pw.x and cp.x differ in their unit of time.
        atoms.set_velocities(np.full((len(atoms), 3), np.nan))
    # Whatever the unit of the positions, if_pos multiplies the Cartesian components of the force.
    fixed = [[flag == "0" for flag in [*row, "", "", ""][4:7]] for row in rows]
    atoms.new_array("fixed_cartesian", np.array(fixed, dtype=bool)[sites])
    _set_moments(atoms, system, [row[0].lower() for row in species], labels)
    atoms.info["tot_charge"] = system.number("tot_charge")
    # Up to version 7, −1 stood for a free magnetization.
    if (total := system.number("tot_magnetization")) > 0:
        atoms.info["tot_magnetization"] = total
    return atoms


def _evaluated(word: str) -> str:
    """The value of arithmetic such as 1/3 or 3^(-1/2). Anything else stays as it is."""

    def value(node: ast.AST) -> float:
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](value(node.left), value(node.right))
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](value(node.operand))
        return float(ast.literal_eval(node))

    if not re.search(r"[*/^(]|[\d.][+-]", word) or len(word) > 200:
        return word
    try:
        return repr(value(ast.parse(word.replace("^", "**"), mode="eval").body))
    except (SyntaxError, ValueError, KeyError, TypeError, ArithmeticError):
        return word


def _unit(option: str, alat: float) -> float:
    name = "".join(re.findall("[a-z]+", option)[:1])
    if name not in ("bohr", "angstrom", "alat", "", "cubic", "hexagonal"):
        raise InputError(f"{quoted([name])} is not one of the units alat, bohr and angstrom")
    return {"bohr": _BOHR, "angstrom": 1.0}.get(name, alat)


def _parameters(system: _Namelist, ibrav: int) -> tuple[float, list[float], list[float]]:
    """The length a in ångström, the ratios b/a and c/a, and the cosines in the order of celldm."""
    a, celldm = system.number("a"), [system.number("celldm", index) for index in range(1, 7)]
    if a and celldm[0]:
        raise InputError("gives both celldm(1) and A; keep one")
    if not a:
        return celldm[0] * _BOHR, celldm[1:3], celldm[3:]
    names = ("cosbc" if ibrav == 14 else "cosab", "cosac", "cosab")
    return a, [system.number(name) / a for name in "bc"], list(map(system.number, names))


def _cell(system: _Namelist, card: Card | None) -> tuple[Array, float]:
    """The cell, and the length that alat stands for."""
    ibrav = int(system.number("ibrav"))
    alat, ratios, cosines = _parameters(system, ibrav)
    if ibrav and alat <= 0:
        raise InputError(f"ibrav = {ibrav} needs a positive celldm(1) or A")
    lattice = alat * bravais_cell(ibrav, ratios, cosines) if ibrav else None
    if card is None:
        if lattice is None:
            raise InputError("ibrav = 0 needs the card CELL_PARAMETERS")
        return lattice, alat
    option, rows = card
    if pasted := re.search(r"alat\s*=\s*([\d.]+)", option):
        if alat and abs(float(pasted[1]) * _BOHR / alat - 1) > 1e-5:
            raise InputError("the alat of CELL_PARAMETERS is not that of &system; keep one")
        alat = float(pasted[1]) * _BOHR
    unit = _unit(option, alat or (0 if "alat" in option else _BOHR))
    if not unit:
        raise InputError("CELL_PARAMETERS in alat needs celldm(1) or A")
    vectors = [list(map(_evaluated, row)) for row in [*rows, [], [], []][:3]]
    cell = triples(vectors, "cell vector") * unit
    if lattice is not None and not np.allclose(cell, lattice, atol=1e-4):
        raise InputError(f"ibrav = {ibrav} and CELL_PARAMETERS give two cells; keep one")
    return cell, alat or float(np.linalg.norm(cell[0]))


def _space_group(system: _Namelist) -> tuple[Array, Operations, Array]:
    """The primitive cell, its operations, and the map from conventional to primitive fractions."""
    number = int(system.number("space_group"))
    if not 1 <= number <= 230:
        raise InputError("crystal_sg needs a space_group from 1 to 230")
    if 3 <= number <= 15 and not system.flag("uniqueb", "f"):
        raise InputError("a monoclinic space_group is read with uniqueb only; list all the atoms")
    wanted = ("\0", "R", str(int(system.number("origin_choice")) or 1))
    group = next(group for group in space_groups.settings_of(number) if group.ext in wanted)
    ibrav = 5 if group.ext == "R" else _IBRAV_OF_SYSTEM[group.crystal_system_str()]
    alat, ratios, cosines = _parameters(system, ibrav)
    if alat <= 0:
        raise InputError("space_group needs a positive celldm(1) or A")
    basis = np.array(group.centred_to_primitive().rot) / 24
    rotations, shifts = space_groups.operations_of(group)
    inverse = np.linalg.inv(basis)
    cell = basis.T @ bravais_cell(ibrav, ratios, cosines) * alat
    operations = inverse @ rotations @ basis, shifts @ inverse.T
    if ibrav != 5 or system.flag("rhombohedral", "t"):
        return cell, operations, inverse.T
    # To pw.x only the positions are then hexagonal, and the cell is still the rhombohedron.
    if not cosines[0]:
        raise InputError(
            "needs the rhombohedron's celldm(4) or cosAB, even for hexagonal positions"
        )
    return cell, operations, np.array([[1, -1, 0], [0, 1, -1], [1, 1, 1]])


def _elements(species: list[list[str]], reading: Reading) -> dict[str, str]:
    """The element of each label, keyed in lower case. As in pw.x, the pseudopotential tells it."""
    elements = {}
    for label, _, file, *_ in species:
        of_file, of_label = as_symbol(re.sub(r"^\d+-", "", file)), candidates(label)
        if of_file in of_label or not of_label:
            elements[label] = of_file
        elif of_file and len(of_label) == 1 and not reading.given_element(label):
            cause = f"{label} is read as {of_label[0]}, though its pseudopotential is {file}"
            reading.doubt(cause, remedy([label]))
    guesses = {label: symbol for label, symbol in elements.items() if label.capitalize() != symbol}
    reading.note_guesses(guesses, "pseudopotential")
    return {label.lower(): symbol for label, symbol in elements.items()}


def _set_moments(atoms: Atoms, system: _Namelist, species: list[str], labels: list[str]) -> None:
    """Set the moments. Values up to 1 are shares of the valence, which is not known here."""

    def by_atom(key: str) -> Array:
        values = {label: system.number(key, index) for index, label in enumerate(species, start=1)}
        return np.array([values.get(label.lower(), 0.0) for label in labels])

    sizes = by_atom("starting_magnetization")
    if system.flag("noncolin", "f") or system.number("nspin") == 4:
        atoms.set_initial_magnetic_moments(from_angles(sizes, by_atom("angle1"), by_atom("angle2")))
    elif system.number("nspin") == 2:
        atoms.set_initial_magnetic_moments(sizes)
    atoms.info[SHARES] = sizes.any() and np.abs(sizes).max() <= 1
