"""A path through the Brillouin zone, between ASE's special points."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from ase.cell import Cell
from ase.dft.kpoints import parse_path_string
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.values import show
from stdask.setup.setup import Setup

_POINTS_PER_SEGMENT, _LEAST_POINTS = 12, 40
_SPELLINGS = str.maketrans({"Γ": "G", "|": ",", **dict.fromkeys("-–_ ")})


@dataclass(frozen=True, eq=False)
class BandPath:
    """Its k-points are in units of the reciprocal vectors."""

    name: str
    kpoints: Array
    distances: Array
    """Along the path, per bohr. A jump adds none."""
    labels: list[tuple[int, str]]
    """The special points among the k-points, by their index."""

    @classmethod
    def of(cls, setup: Setup, name: str | None, points: int | None = None) -> "BandPath":
        """None takes the lattice's standard path, or enough points for a smooth picture."""
        standard, places = _special_points(setup)
        parts = _parts(standard if name is None else name, places)
        reciprocal = 2 * math.pi * np.linalg.inv(setup.grid.cell).T
        lengths = {
            (a, b): float(np.linalg.norm((places[b] - places[a]) @ reciprocal))
            for part in parts
            for a, b in pairwise(part)
        }
        segments = [lengths[ends] for part in parts for ends in pairwise(part)]
        step = sum(segments) / (points or max(_POINTS_PER_SEGMENT * len(segments), _LEAST_POINTS))
        kpoints, distances, labels = list[Array](), list[float](), []
        for part in parts:
            labels.append((len(kpoints), part[0]))
            kpoints.append(places[part[0]])
            distances.append(distances[-1] if distances else 0.0)
            for a, b in pairwise(part):
                count = max(round(lengths[a, b] / step), 1) + 1
                kpoints += [*np.linspace(places[a], places[b], count)[1:]]
                distances += [*distances[-1] + np.linspace(0, lengths[a, b], count)[1:]]
                labels.append((len(kpoints) - 1, b))
        return cls(",".join(map("".join, parts)), np.array(kpoints), np.array(distances), labels)


def band_axes(setup: Setup) -> list[bool]:
    """Of all three. No band runs across vacuum."""
    grid, across = setup.grid, setup.structure.vacuum_axes if setup.structure else ()
    return [axis < grid.dimension and grid.pbc[axis] and axis not in across for axis in range(3)]


def _special_points(setup: Setup) -> tuple[str, dict[str, Array]]:
    dimension, cell, periodic = setup.grid.dimension, np.zeros((3, 3)), band_axes(setup)
    if not any(periodic):
        raise InputError(
            "an isolated system has no bands; its levels are the result's eigenvalues, and "
            "`stdask orbitals` gives their orbitals"
        )
    cell[:dimension, :dimension] = setup.grid.cell * Bohr
    try:
        path = Cell(cell).bandpath(npoints=0, pbc=periodic)
    except (RuntimeError, ValueError, AssertionError) as error:
        raise InputError(
            f"ASE finds no standard path for this cell ({error}); give stdask.bands the k-points"
        ) from None
    # Rounding would hide that orbitals can be real.
    return path.path, {key: k[:dimension].round(12) + 0.0 for key, k in path.special_points.items()}


def _parts(name: object, places: dict[str, Array]) -> list[list[str]]:
    """The labels between one jump and the next."""
    text = name.translate(_SPELLINGS).upper() if isinstance(name, str) else ""
    parts = parse_path_string(text)
    has_lengths = all(len(part) > 1 and all(a != b for a, b in pairwise(part)) for part in parts)
    if not has_lengths or any(label not in places for part in parts for label in part):
        raise InputError(
            f"path: {show(name)} must go from one special point to another, with a comma for a "
            f"jump; this lattice has {', '.join(sorted(places))}, where G is Γ"
        )
    return parts
