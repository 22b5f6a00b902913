"""PDB files, with the names of the input's atoms and residues, and a charge as the B-factor.

ASE's writer has no chains, insertion codes or HETATM records, and does not align the names.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np
from ase import Atoms

from stdask.arrays import Array
from stdask.errors import InputError

# The range, in Å, that the eight columns of a coordinate can hold.
_LEAST, _MOST = -999.9995, 9999.9995


def pdb_lines(
    frames: Iterable[Atoms], names: Mapping[str, Array], charges: Array | None
) -> Iterator[str]:
    """The lines of a PDB file. `names` is `Structure.names`. All frames get the same charges."""
    first = next(frames := iter(frames))
    symbols = first.get_chemical_symbols()
    starts = list(_starts(symbols, names))
    if charges is not None:
        yield "REMARK 999 THE B-FACTOR IS THE HIRSHFELD CHARGE"
    values = np.zeros(len(symbols)) if charges is None else charges
    ends = [f"  1.00{q:6.3f}{s.upper():>12}  " for q, s in zip(values, symbols, strict=True)]
    for number, atoms in enumerate(chain([first], frames), 1):
        positions = atoms.positions
        if atoms.pbc.any():
            a, b, c, *angles = atoms.cell.cellpar()
            yield f"CRYST1{a:9.3f}{b:9.3f}{c:9.3f}{''.join(f'{x:7.2f}' for x in angles)} P 1"
            positions = positions @ atoms.cell.standard_form()[1].T
        if positions.min() < _LEAST or positions.max() > _MOST:
            raise InputError("these coordinates do not fit a PDB file's columns; write .extxyz")
        yield f"MODEL     {number % 10_000:4d}"
        for start, (x, y, z), end in zip(starts, positions.tolist(), ends, strict=True):
            yield f"{start}{x:8.3f}{y:8.3f}{z:8.3f}{end}"
        yield "ENDMDL"  # and no END, which ASE would read as one more frame


def _starts(symbols: Sequence[str], names: Mapping[str, Array]) -> Iterator[str]:
    """Columns 1 to 30 of each atom's line: its serial number, name, residue and chain."""

    def column(key: str, default: object) -> list[object]:
        return names[key].tolist() if key in names else [default] * len(symbols)

    rows = zip(
        symbols,
        map(str, column("atom_names", "")),
        column("residue_names", "MOL"),
        column("chains", ""),
        np.fmod(column("residue_numbers", 1), 10_000).tolist(),  # type: ignore[arg-type]
        column("insertion_codes", ""),
        column("hetero", False),
        strict=True,
    )
    for serial, (symbol, name, residue, chain_name, number, code, is_hetero) in enumerate(rows, 1):
        name = name or symbol.upper()
        # The symbol of a one-letter element stands in column 14, where the name leaves room.
        name = f" {name}" if len(symbol) == 1 and len(name) < 4 and name[0].isalpha() else name
        yield (
            f"{'HETATM' if is_hetero else 'ATOM':<6}{serial % 100_000:5d} {name:<4.4} "
            f"{residue!s:>3}".ljust(21)[:21]
            + f"{chain_name:1.1}{number:4d}{code:1.1}   "
        )
