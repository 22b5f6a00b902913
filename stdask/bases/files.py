"""Basis files: JSON, with one basis for each of some elements. A result holds the same document."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from ase.data import chemical_symbols
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from stdask.bases.basis import Basis, Shell
from stdask.errors import InputError
from stdask.input.text import read_text
from stdask.orbitals.harmonics import HIGHEST_DEGREE

FORMAT, VERSION = "stdask basis", 1
LONGEST_RADIUS = 12.0
_SIZE_LIMIT = 8_000_000
# A wider misfit of the shells' overlaps means that the file was edited or damaged.
_ORTHONORMAL = 1e-3


class _StrictModel(BaseModel):
    """A part of the file, whose numbers must be finite and of the right type."""

    model_config = ConfigDict(allow_inf_nan=False, strict=True)


class _ShellEntry(_StrictModel):
    """A `Shell` as the file has it."""

    degree: Annotated[int, Field(alias="l", ge=0, le=HIGHEST_DEGREE)]
    radius: Annotated[float, Field(ge=1, le=LONGEST_RADIUS)]
    occupation: float
    coefficients: Annotated[list[float], Field(min_length=1, max_length=400)]


class _BasisEntry(_StrictModel):
    """A `Basis` as the file has it."""

    name: str
    pseudopotential: str
    errors: dict[str, float]
    shells: Annotated[list[_ShellEntry], Field(min_length=1, max_length=40)]


class _Document(_StrictModel):
    """The whole file."""

    elements: dict[str, _BasisEntry]


def as_document(bases: Iterable[Basis]) -> dict[str, Any]:
    def entry(basis: Basis) -> dict[str, Any]:
        shells = [
            {
                "l": shell.degree,
                "radius": shell.radius,
                "occupation": shell.occupation,
                "coefficients": shell.coefficients.tolist(),
            }
            for shell in basis.shells
        ]
        keys = {"name": basis.name, "pseudopotential": basis.pseudopotential}
        return {**keys, "errors": dict(basis.errors), "shells": shells}

    return {"format": FORMAT, "version": VERSION, "elements": {b.symbol: entry(b) for b in bases}}


def as_text(bases: Iterable[Basis]) -> str:
    """The text of a basis file, with a line for each shell."""
    text = json.dumps(as_document(bases))
    return text.replace('{"l": ', '\n  {"l": ').replace("]}]}, ", "]}]},\n") + "\n"


def checksum(basis: Basis) -> str:
    return "sha256:" + hashlib.sha256(as_text([basis]).encode()).hexdigest()


def from_document(document: object) -> dict[str, Basis]:
    """The bases in a parsed file, by element."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError("is not a basis file; `stdask basis` makes one")
    if document.get("version") != VERSION:
        raise InputError(
            f"has the version {document.get('version')!r}, not {VERSION}; upgrade stdask"
        )
    try:
        entries = _Document.model_validate(document).elements
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
    if unknown := entries.keys() - set(chemical_symbols[1:]):
        raise InputError(f"{min(unknown)!r} is not the symbol of an element")
    return {symbol: _basis(symbol, entry) for symbol, entry in entries.items()}


def read_bases(path: Path) -> dict[str, Basis]:
    text = read_text(path, _SIZE_LIMIT)
    try:
        return from_document(json.loads(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not a basis file, or is cut short: {error}") from None


def check_orthonormal(basis: Basis) -> None:
    radii, degrees = np.linspace(0, basis.radius, 2000), np.array(basis.degrees)
    with np.errstate(all="ignore"):
        values = np.array([shell(radii) * radii for shell in basis.shells])
        overlaps = (values @ values.T * radii[1]) * (degrees[:, None] == degrees)
    if not np.abs(overlaps - np.eye(len(degrees))).max() < _ORTHONORMAL:
        raise InputError(f"the shells of {basis.symbol} are not orthonormal, so it is damaged")


def _basis(symbol: str, entry: _BasisEntry) -> Basis:
    shells = tuple(
        Shell(shell.degree, shell.radius, np.array(shell.coefficients), shell.occupation)
        for shell in sorted(entry.shells, key=lambda shell: shell.degree)
    )
    return Basis(symbol, entry.name, entry.pseudopotential, shells, entry.errors)
