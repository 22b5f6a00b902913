"""A path through the Brillouin zone, between ASE's special points."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from ase.dft.kpoints import parse_path_string
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.values import show
from stdask.setup.setup import Setup
from stdask.system.bravais import Lattice

_POINTS_PER_SEGMENT, _LEAST_POINTS = 12, 40
_MOST_SPECIAL_POINTS = 100
_SPELLINGS = str.maketrans({"Γ": "G", "|": ",", **dict.fromkeys("-–_ ")})


@dataclass(frozen=True, eq=False)
class ZonePath:
    """The k-points of a band structure, in units of the reciprocal vectors."""

    name: str
    kpoints: Array
    distances: Array
    """How far along the path each k-point lies, in 1/bohr. A jump adds no distance."""
    labels: list[tuple[int, str]]
    """The index and the name of each k-point that is a special point."""
    lattice: str
    """The name of the Bravais lattice that the special points belong to."""

    @classmethod
    def of(cls, setup: Setup, name: str | None, points: int | None = None) -> "ZonePath":
        """The path `name`, such as "GXW,KG", with about `points` k-points. None means default."""
        periodic = band_axes(setup)[: setup.grid.dimension]
        # The tilt of a vector across vacuum must not lengthen the path.
        return cls.through(lattice_of(setup), setup.grid.cell * np.c_[periodic], name, points)

    @classmethod
    def through(
        cls, lattice: Lattice, cell: Array, name: str | None, points: int | None
    ) -> "ZonePath":
        """The path for a `cell` in bohr, whose vectors are zero where no bands run."""
        places = lattice.special_points
        parts = _parts(lattice.standard_path if name is None else name, lattice)
        reciprocal = 2 * math.pi * np.linalg.pinv(cell).T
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
        spelling = ",".join(map("".join, parts))
        return cls(spelling, np.array(kpoints), np.array(distances), labels, lattice.name)


def band_axes(setup: Setup) -> list[bool]:
    """Whether bands run along each of three axes: it must be periodic, and cross no vacuum."""
    grid, across = setup.grid, setup.structure.vacuum_axes if setup.structure else ()
    return [axis < grid.dimension and grid.pbc[axis] and axis not in across for axis in range(3)]


def lattice_of(setup: Setup) -> Lattice:
    """The Bravais lattice of the axes along which bands run. An isolated system is refused."""
    if not any(periodic := band_axes(setup)):
        raise InputError(
            "an isolated system has no bands; its levels are the result's eigenvalues, and "
            "`stdask orbitals` gives their orbitals"
        )
    return Lattice.of(setup.grid.cell * Bohr, periodic[: setup.grid.dimension])


def _parts(name: object, lattice: Lattice) -> list[list[str]]:
    """The special points of a path, in a list for each stretch between its jumps."""
    text = name.translate(_SPELLINGS).upper() if isinstance(name, str) else ""
    if sum(map(str.isalpha, text)) > _MOST_SPECIAL_POINTS:
        raise InputError(f"path: may have at most {_MOST_SPECIAL_POINTS} special points")
    parts, places = parse_path_string(text), lattice.special_points
    has_lengths = all(len(part) > 1 and all(a != b for a, b in pairwise(part)) for part in parts)
    if not has_lengths or any(label not in places for part in parts for label in part):
        raise InputError(
            f"path: {show(name)} must go from one special point to another, with a comma for a "
            f"jump; this {lattice.name} lattice has {', '.join(sorted(places))}, where G is Γ"
        )
    return parts
