"""A picture of a result's momentum density, which for a trap is its time-of-flight image."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from stdask.analysis.one_body import momentum_density
from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.values import flag_choice
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Threads
from stdask.system.balls import gas_density
from stdask.view.pictures import POWERS, Units, title_of

# The picture reaches out to this many times the highest Fermi wave number.
_REACH = 1.5
# The points from the picture's middle to its edge: in a curve, in a plane, in a plane whose points
# are costly to compute, and along the line of sight.
_IN_CURVE, _IN_PLANE, _IN_COSTLY_PLANE, _IN_DEPTH = 150, 24, 12, 9


def draw_momentum(path: Path, axis: str | None, units: Units) -> Figure:
    """Draw n(p). In 3D it is summed along `axis` in most open boxes, and else cut across it."""
    result, executor = StoredResult.of(path), Threads()
    grid, name = result.setup.grid, result.method_settings.name
    if axis and grid.dimension < 3:
        raise InputError("--axis has no meaning for --kind momentum below three dimensions")
    sight = "xyz".index(flag_choice("--axis", axis or "z", tuple("xyz")))
    [densest] = executor.run(result.density.total.map(np.max).fold(max))
    fastest = (result.density.spins * densest / gas_density(grid.dimension)) ** (1 / grid.dimension)
    reach = _REACH * math.hypot(fastest, math.sqrt(4 * result.method_settings.smearing))

    is_costly = name == "st7-finite" or (result.has_orbitals and any(grid.pbc))
    is_summed = grid.dimension == 3 and not (is_costly or any(grid.pbc))
    half = _IN_CURVE if grid.dimension == 1 else _IN_COSTLY_PLANE if is_costly else _IN_PLANE
    along = np.linspace(-reach, reach, 2 * half + 1)
    depths = np.linspace(-reach, reach, 2 * _IN_DEPTH + 1) if is_summed else np.zeros(1)
    axes = [
        depths if (index, grid.dimension) == (sight, 3) else along
        for index in range(grid.dimension)
    ]
    momenta = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    # n(−p) = n(p), and the mesh read backwards is its mirror image.
    rows = momenta.reshape(-1, grid.dimension)
    values = momentum_density(result, rows[: len(rows) // 2 + 1], executor)
    values = np.concatenate([values, values[-2::-1]]).reshape(momenta.shape[:-1])

    names, title = list("xyz"[: grid.dimension]), f"{title_of(path)} ({name})"
    if grid.dimension == 3:
        values, across = values.sum(axis=sight), f"$p_{names.pop(sight)}$"
        values *= depths[1] - depths[0] if is_summed else 1
        title += f"\nsummed over {across}" if is_summed else f"\n{across} = 0"
    return _figure(along, values, names, grid.dimension - is_summed, title, units)


def _figure(
    along: Array, values: Array, names: list[str], power: int, title: str, units: Units
) -> Figure:
    figure = Figure(figsize=(6.4, 4) if len(names) == 1 else (5.8, 4.6))
    axes, along, values = figure.subplots(), along / units.per_bohr, values * units.per_bohr**power
    label = f"momentum density / {units.length}{'  ²³'[power]}".strip()
    labels = [f"$p_{name}$ / {units.length}{POWERS[1]}" for name in names]
    if len(names) == 1:
        axes.plot(along, values)
        axes.set(title=title, xlabel=labels[0], ylabel=label)
        return figure
    mesh = axes.pcolormesh(along, along, values.T, shading="gouraud", cmap="magma", rasterized=True)
    figure.colorbar(mesh, label=label)
    axes.set(title=title, aspect="equal", xlabel=labels[0], ylabel=labels[1])
    return figure
