"""The named parts of a density or a potential, such as spin or τ, as the arrays of a store.

An array's name is that of its role, such as "potential" or "step_3", after a prefix for the part:
none for the density, "spin_" for its spin companion, and "tau_" or the like for a further part.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.storage.stores import AXES, Variable, read_region, required
from stdask.terms.parts import DENSITY, SPIN, Parts, is_on_grid

_PREFIXES = {DENSITY: "", SPIN + DENSITY: SPIN}
_FURTHER = "further_parts"


def part_variables(
    parts: Parts, role: str, units: str | None = None, dtype: type = np.float64
) -> dict[str, Variable]:
    """A variable for each named part of a density or potential. Only n and its spin get `units`."""
    variables = {}
    for name, part in parts.parts.items():
        matrix_axes = ("atom", *(f"{name.removeprefix(SPIN)}_{axis}" for axis in ("row", "column")))
        axes = AXES[: len(part.layout.shape)] if is_on_grid(name) else matrix_axes
        unit = units if name in _PREFIXES else None
        variables[_array_name(name, role)] = Variable(axes, part, unit, dtype)
    return variables


def part_attributes(density: Parts) -> dict[str, Any]:
    """The attributes from which `part_names` learns of parts beyond the density."""
    return {_FURTHER: density.further_names} if density.further_names else {}


def part_names(store: Any) -> list[str]:
    """The names of the parts that a result or a checkpoint holds."""
    has_spin = SPIN + DENSITY in store or store.attrs.get("components") == 2
    prefixes = ("", SPIN) if has_spin else ("",)
    return [
        prefix + name for name in (DENSITY, *store.attrs.get(_FURTHER, ())) for prefix in prefixes
    ]


def load_parts(
    store: Any, names: Sequence[str], role: str, layout: Layout | None = None
) -> dict[str, Field]:
    """The parts by name. Fields on the grid come in `layout`, or else in their stored chunks."""
    parts = {}
    for name in names:
        array = _array_name(name, role)
        part_layout = layout if is_on_grid(name) else Layout.whole(required(store, array).shape)
        parts[name] = stored_field(store, array, part_layout)
    return parts


def stored_field(store: Any, name: str, layout: Layout | None = None) -> Field:
    """An array of a Zarr group, or of an xarray Dataset in memory."""
    array = required(store, name)
    if hasattr(array, "values"):
        return Field.from_array(array.values, layout or Layout.whole(array.shape))
    return Field.generate(layout or Layout.regular(array.shape, array.chunks), read_region, array)


def _array_name(part: str, role: str) -> str:
    return _PREFIXES.get(part, f"{part}_") + role
