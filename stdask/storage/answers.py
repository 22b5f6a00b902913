"""What a study keeps of each structure that it has solved, and how a Zarr group holds many."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from stdask.arrays import Array
from stdask.storage.stores import Variable, required

ATOM_BYTES = 64
"""What a store needs for one atom of one structure."""
_TENSOR = ("vector", "component")
# The fields with a value for each structure: its dimensions, units and type.
_BY_FRAME: dict[str, tuple[tuple[str, ...], str | None, type]] = {
    "index": ((), None, int),
    "converged": ((), None, bool),
    "energy": ((), "hartree", float),
    "zero_smearing_energy": ((), "hartree", float),
    "entropy_term": ((), "hartree", float),
    "stress": (_TENSOR, "hartree/bohr^3", float),
    "cell": (_TENSOR, "bohr", float),
    "pbc": (("vector",), None, bool),
    "charge": ((), None, float),
    "magnetization": ((), None, float),
    "absolute_magnetization": ((), None, float),
    "iterations": ((), None, int),
    "seconds": ((), "s", float),
}
# The fields with a value for each atom, in the same form.
_BY_ATOM: dict[str, tuple[tuple[str, ...], str | None, type]] = {
    "numbers": ((), None, int),
    "positions": (("component",), "bohr", float),
    "forces": (("component",), "hartree/bohr", float),
    "moments": ((), None, float),
}
_ARRAYS = {"stress", "cell", "pbc", *_BY_ATOM}
# The fields that are None where a method, a boundary or a failure gives no value.
_OPTIONAL = ("stress", "forces", "moments")


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """One structure and what was computed for it, in atomic units. A failure has no numbers."""

    index: int
    """The structure's place in its round."""
    round: int = 0
    lane: int | None = None
    numbers: Array = field(default_factory=lambda: np.zeros(0, int))
    positions: Array = field(default_factory=lambda: np.zeros((0, 3)))
    cell: Array = field(default_factory=lambda: np.zeros((3, 3)))
    pbc: Array = field(default_factory=lambda: np.zeros(3, bool))
    converged: bool = False
    energy: float = np.nan
    """The free energy, of which forces and stress are the derivatives."""
    zero_smearing_energy: float = np.nan
    entropy_term: float = np.nan
    forces: Array | None = None
    stress: Array | None = None
    charge: float = np.nan
    magnetization: float = np.nan
    absolute_magnetization: float = np.nan
    moments: Array | None = None
    iterations: int = 0
    seconds: float = 0.0
    fault: str = ""
    """Why the structure has no numbers, if it has none."""
    warnings: list[str] = field(default_factory=list)
    source: str = ""
    """Where the structure comes from: a frame of a file, or the checksum of a set-up."""
    measured: dict[str, Any] = field(default_factory=dict)
    """Further values of the study's own, as JSON."""

    def as_json(self) -> dict[str, Any]:
        values = vars(self).items()
        return {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in values}

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Answer":
        values = values | {key: np.array(values[key]) for key in _ARRAYS if values[key] is not None}
        values["positions"] = values["positions"].reshape(-1, 3)  # even if there are none
        return cls(**values)


def answer_variables(answers: Iterable[Answer]) -> dict[str, Variable]:
    """Variables by `frame`, and by `site` for the atoms of one frame after another.

    A missing value is NaN. `frame_details` has the fields that are no numbers, as JSON.
    """
    columns: dict[str, list[Any]] = {name: [] for name in (*_BY_FRAME, *_BY_ATOM)}
    others, details = [f.name for f in fields(Answer) if f.name not in columns], []
    for answer in answers:
        details.append(json.dumps({name: getattr(answer, name) for name in others}))
        for name, (dimensions, _, _) in (_BY_FRAME | _BY_ATOM).items():
            if (value := getattr(answer, name)) is None:
                rows = answer.numbers.shape if name in _BY_ATOM else ()
                value = np.full(rows + (3,) * len(dimensions), np.nan)
            columns[name].append(value)
    counts = np.array([len(numbers) for numbers in columns["numbers"]])
    variables = {
        "frame_atoms": Variable(("frame",), counts),
        "frame_first_site": Variable(("frame",), counts.cumsum() - counts),
        "frame_details": Variable(("frame",), np.array(details, np.dtypes.StringDType())),
    }
    for name, (dimensions, units, kind) in _BY_FRAME.items():
        values: Array = np.array(columns.pop(name), kind)
        variables[f"frame_{name}"] = Variable(("frame", *dimensions), values, units)
    for name, (dimensions, units, kind) in _BY_ATOM.items():
        values = np.concatenate(columns.pop(name)).astype(kind)
        variables[f"site_{name}"] = Variable(("site", *dimensions), values, units)
    return variables


def stacked_variables(answers: Sequence[Answer], label: str) -> dict[str, Variable]:
    """Variables such as `image_forces` along the dimension `label`, for the same atoms."""
    names = ["energy", "zero_smearing_energy", "positions", "cell", "forces", "stress"]
    if answers[0].moments is not None:
        names += ["magnetization", "absolute_magnetization", "moments"]
    variables = {}
    for name in names:
        dimensions, units, _ = (_BY_FRAME | _BY_ATOM)[name]
        leading = (label, "atom") if name in _BY_ATOM else (label,)
        values = [getattr(answer, name) for answer in answers]
        if values[0] is not None:
            variables[f"{label}_{name}"] = Variable(leading + dimensions, np.array(values), units)
    return variables


def read_answers(group: Any) -> Iterator[Answer]:
    """The answers that `answer_variables` has stored in a Zarr group."""
    by_frame = {name: required(group, f"frame_{name}")[...] for name in _BY_FRAME}
    by_atom = {name: required(group, f"site_{name}")[...] for name in _BY_ATOM}
    counts, first = required(group, "frame_atoms")[...], 0
    for row, details in enumerate(required(group, "frame_details")[...]):
        sites = slice(first, first + counts[row])
        values: dict[str, Any] = {name: column[sites] for name, column in by_atom.items()}
        for name, column in by_frame.items():
            values[name] = column[row] if name in _ARRAYS else column[row].item()
        values |= {name: None for name in _OPTIONAL if np.isnan(values[name]).all()}
        first += counts[row]
        yield Answer(**values, **json.loads(details))
