"""The input of one run of a series: the user's system, repeated at the same grid spacing."""

import json
import math
from typing import Any

import numpy as np

from stdask.errors import InputError, located
from stdask.input.input_file import load_settings
from stdask.scaling.request import ONCE, Repeat, spell_repeat
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.structures.load import load_structure


def repeated(base: Setup, repeat: Repeat) -> Setup:
    if repeat == ONCE:
        return base
    if base.structure is None:
        raise InputError("a model system cannot be repeated; it allows only --kind strong")
    if base.settings.scf.start:
        raise InputError("scf.start cannot be repeated with the system; remove it")
    tables = _tables(base)
    system, grid = tables["system"], tables.setdefault("grid", {})
    system["repeat"] = np.multiply(system.get("repeat", ONCE), repeat).tolist()
    for key in system.keys() & {"charge", "magnetization"}:
        system[key] *= math.prod(repeat)
    with located(f"at --repeat {spell_repeat(repeat)}"):
        # A spacing would be rounded anew for each size, to counts that FFTs like.
        grid.pop("spacing", None)
        grid["shape"] = _shape_at_same_spacing(base, tables, repeat)
        return resolve(load_settings(tables))


def as_toml(setup: Setup) -> str:
    """A set-up's input as TOML. Its paths are absolute, so the file can lie anywhere."""
    lines = []
    for name, table in _tables(setup).items():
        lines += [f"[{name}]", *_assignments(table), ""]
    return "\n".join(lines)


def _shape_at_same_spacing(base: Setup, tables: dict[str, Any], repeat: Repeat) -> list[int]:
    if all(base.grid.pbc):
        return [points * copies for points, copies in zip(base.grid.shape, repeat, strict=True)]
    # An open box does not grow in proportion, for its vacuum stays.
    box = load_structure(load_settings(tables).system).cell
    return [round(count) for count in np.linalg.norm(box, axis=1) / base.grid.spacing]


def _tables(setup: Setup) -> dict[str, Any]:
    return _without_nones(setup.settings.as_json())


def _without_nones(value: Any) -> Any:
    if isinstance(value, dict):
        given = {key: entry for key, entry in value.items() if entry not in (None, [], {})}
        return {key: _without_nones(entry) for key, entry in given.items()}
    return [_without_nones(entry) for entry in value] if isinstance(value, list) else value


def _assignments(table: dict[str, Any]) -> list[str]:
    return [
        f"{json.dumps(key, ensure_ascii=False)} = {_toml_value(value)}"
        for key, value in table.items()
    ]


def _toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(_assignments(value))}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False)
