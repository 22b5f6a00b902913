"""The [grid] table, resolved for a cell and for the spacing that its contents need."""

import math
import warnings

import numpy as np

from stdask.arrays import Array, Shape
from stdask.errors import InputError, StdaskWarning
from stdask.input.limits import check_chunks, check_grid_size
from stdask.input.settings import GridSettings
from stdask.pseudopotentials.resolution import Spacings
from stdask.setup.model import Model
from stdask.system.grid import fast_lengths

_FEWEST_POINTS = 4
# A model's grid must hold this many times its highest wave number: the density has twice that.
_BAND = 2.2
# By dimension, how much finer than `_BAND` needs the default grid is: more where points are cheap.
_DEFAULT_REFINEMENT = {1: 5.5, 2: 2.7, 3: 2.0}
_FEWEST_DEFAULT_POINTS = 16


def choose_shape(settings: GridSettings, cell: Array, spacings: Spacings, who: str) -> Shape:
    """The grid's shape. Messages name `who` as the thing that needs these `spacings`."""
    for key, entries in (("shape", settings.shape), ("chunks", settings.chunks)):
        if entries and len(entries) != len(cell):
            raise InputError(
                f"grid.{key}: a {len(cell)}D system needs {len(cell)} entries, not {len(entries)}"
            )
    lengths = np.linalg.norm(cell, axis=1)
    if not (shape := settings.shape):
        counts = lengths / (settings.spacing or spacings.good)
        check_grid_size(counts.tolist())  # An absurd count must not reach `fast_lengths`.
        shape = fast_lengths(counts)
    check_grid_size(shape)
    check_chunks(shape, settings.chunks or shape)
    if min(shape) < _FEWEST_POINTS:
        raise InputError(
            f"grid: {shape} is too few points; {who} needs spacing {spacings.good:.2g}"
        )
    if (spacing := (lengths / shape).max()) > spacings.coarsest:
        warnings.warn(
            f"a spacing of {spacing:.3g} bohr is too coarse for {who}, "
            f"which needs about {spacings.good:.2g}",
            StdaskWarning,
            stacklevel=2,
        )
    return shape


def model_shape(
    settings: GridSettings,
    model: Model,
    fermi_wave_number: float,
    needs: tuple[Spacings, str] | None,
) -> Shape:
    """A model's grid shape. `needs` are a method's own `spacings` and `who` for `choose_shape`."""
    wave_number = max([fermi_wave_number, *(part.wave_number for part in model.potentials)])
    needed = math.pi / (_BAND * wave_number)
    if stored := model.stored:
        if settings.spacing or settings.shape not in (None, stored.shape):
            raise InputError(
                f"grid: the potential's file sets the shape {list(stored.shape)}; "
                "leave out spacing and shape"
            )
        settings = settings.model_copy(update={"shape": stored.shape})
    shortest = np.linalg.norm(model.cell, axis=1).min()
    default = min(needed / _DEFAULT_REFINEMENT[model.dimension], shortest / _FEWEST_DEFAULT_POINTS)
    return choose_shape(settings, model.cell, *(needs or (Spacings(default, needed), "this gas")))
