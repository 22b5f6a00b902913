"""XCrySDen's structure files."""

import re
from functools import partial

from ase import Atoms

from stdask.errors import InputError
from stdask.structures.elements import numbers_of, of_atomic_number
from stdask.structures.reading import Frames, Reading, check_count, count_in, triples

_PERIODIC_AXES = {"CRYSTAL": 3, "SLAB": 2, "POLYMER": 1, "MOLECULE": 0}
_KEYWORD = re.compile(r"(?m)^[ \t]*([A-Z][A-Z_-]{3,})[ \t\d]*$")


def frames(text: str, reading: Reading) -> Frames:
    structure = re.split(r"BEGIN_?BLOCK", text, maxsplit=1)[0]
    parts = _KEYWORD.split(re.sub("#.*", "", structure))
    readers: dict[str, list[partial[Atoms]]] = {"PRIMCOORD": [], "ATOMS": []}
    axes, cell = 3, []
    for keyword, block in zip(parts[1::2], parts[2::2], strict=True):
        rows = [line.split() for line in block.split("\n") if line.strip()]
        if keyword in _PERIODIC_AXES:
            axes = _PERIODIC_AXES[keyword]
        elif keyword == "DIM-GROUP":
            axes = int(rows[0][0])
        elif keyword == "PRIMVEC":
            cell = rows
        elif keyword == "PRIMCOORD":
            announced = count_in(" ".join(rows[0]) if rows else "", "the line after PRIMCOORD")
            check_count(announced, len(rows) - 1, keyword)
            if axes and len(cell) != 3:
                raise InputError("needs PRIMVEC and three vectors before PRIMCOORD")
            readers[keyword].append(partial(_read, rows[1:], cell, axes, reading))
        elif keyword == "ATOMS":
            readers[keyword].append(partial(_read, rows, [], 0, reading))
    # Beside a crystal, ATOMS are only those that were on the screen.
    chosen = readers["PRIMCOORD"] or readers["ATOMS"]
    steps = re.search(r"ANIMSTEPS\s+(\d+)", structure)
    if steps and int(steps[1]) != len(chosen):
        cause = f"ANIMSTEPS announces {steps[1]} frames, but {len(chosen)} are listed"
        if reading.system.frame is None:
            reading.doubt(cause, "it may be cut short, so choose one with system.frame")
    return chosen


def _read(rows: list[list[str]], cell: list[list[str]], axes: int, reading: Reading) -> Atoms:
    positions, labels = triples(rows, "atom", first=1), [row[0] for row in rows]
    numbers = numbers_of(labels, positions, reading, list(map(of_atomic_number, labels)))
    vectors = triples(cell, "cell vector") if cell else None
    return Atoms(numbers, positions, cell=vectors, pbc=[axis < axes for axis in range(3)])
