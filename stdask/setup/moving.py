"""The set-up of atoms that move, and when it has to be made anew."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import StdaskWarning
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.solvers.family import family_of
from stdask.solvers.levels import LevelMethod
from stdask.structures.boxes import Vacuum, open_box, room_in, tilt
from stdask.structures.checks import atom_name, check_atoms, check_cell, check_overlaps
from stdask.structures.molecules import lattice_along
from stdask.structures.room import needed_vacuum
from stdask.system.structure import Structure

# A grid is kept up to the first strain, and a mesh of k-points up to the second. A new mesh would
# put a far larger step into an equation of state than a new grid does.
GRID_STRAIN, MESH_STRAIN = 0.02, 0.12
# An atom's distance from an open face, as a share of the distance that it should keep. Below the
# first share the atom gets a warning, and below the second a new box.
_NEAR_EDGE, _AT_EDGE = 0.85, 0.4
# The orbitals' error at the faces may grow to this multiple of what a first box is allowed.
_LEEWAY = 2.0
# Beyond this tilt, which allows for rounding, open axes are not at right angles to periodic ones.
_TILT = 1e-9


@dataclass(frozen=True, eq=False)
class MovingSetup:
    """The set-up of moving atoms. It keeps its grid, box and fragments, for a smooth energy."""

    current: Setup
    anchor: Setup
    """The set-up for which the grid was made."""
    first: Setup
    """The set-up for which the k-points were chosen."""

    @classmethod
    def of(cls, setup: Setup) -> "MovingSetup":
        return cls(setup, setup, setup)

    @property
    def structure(self) -> Structure:
        assert self.current.structure
        return self.current.structure

    def moved(self, positions: Array, cell: Array) -> "MovingSetup":
        """The set-up at these positions and cell, in bohr. The vectors of open axes are ignored."""
        numbers, pbc, lattice = self.structure.numbers, self.structure.pbc, None
        check_atoms(Atoms(numbers, positions * Bohr, cell=cell * Bohr))
        cell = self.structure.with_lattice(cell)
        if any(pbc):
            check_cell(cell[list(pbc)] * Bohr)
            lattice = lattice_along(cell * Bohr, np.array(pbc), positions * Bohr)
        check_overlaps(numbers, positions * Bohr, lattice, self.first.settings.highest_temperature)
        current = self.current.moved(positions, cell if any(pbc) else None)
        moved = replace(self, current=current)
        if not all(pbc) and tilt(cell, pbc) > _TILT:
            return moved._in_new_box("the periodic axes had turned")
        if not all(pbc) and (
            moved._clearances().min() < _AT_EDGE or self._needed_vacuum(moved.structure, _LEEWAY)
        ):
            name = atom_name(numbers, int(moved._clearances().argmin()))
            warnings.warn(
                f"{name} has reached the edge of the open box; a new box is made, which puts a "
                "small step into the energy",
                StdaskWarning,
                stacklevel=2,
            )
            return moved._in_new_box("an atom had reached its edge")
        if strain(self.first.grid.cell, cell) > MESH_STRAIN:
            return moved.renewed()
        if strain(self.anchor.grid.cell, cell) > GRID_STRAIN:
            return moved._with_new_grid()
        method = current.method
        if isinstance(method, LevelMethod) and method.has_outgrown_cuts(current.fermions):
            return moved._cut_anew()
        return moved

    def renewed(self) -> "MovingSetup":
        """The set-up with every default chosen again, as by a run on the present atoms."""
        return MovingSetup.of(self._resolved(self.structure, {}))

    def doubts(self) -> list[str]:
        if all(self.structure.pbc) or (clearances := self._clearances()).min() >= _NEAR_EDGE:
            return []
        name = atom_name(self.structure.numbers, int(clearances.argmin()))
        return [f"{name} has moved near the edge of the open box; give it more vacuum"]

    def _resolved(self, structure: Structure, method_keys: dict[str, object]) -> Setup:
        method = self.first.settings.method.model_copy(update=method_keys)
        setup = resolve(self.current.settings.model_copy(update={"method": method}), structure)
        # The solvent's spheres keep their radii, whatever bonds have formed or broken.
        kept = self.current
        setup = replace(setup, method=setup.method.in_basis_of(kept.method))
        return replace(
            setup, interaction=kept.interaction, given=kept.given, revisions=kept.revisions
        )

    def _with_new_grid(self) -> "MovingSetup":
        """The set-up with the grid and the fragments of a fresh run, but with the first basis."""
        setup = self._resolved(self.structure, _same_mesh(self.first))
        setup = replace(setup, method=setup.method.continuing(self.first.method))
        return MovingSetup(setup, setup, self.first)

    def _cut_anew(self) -> "MovingSetup":
        warnings.warn(
            "the atoms have left the lattice or the surfaces for which the fragments were cut; "
            "they are cut anew, which puts a small step into the energy",
            StdaskWarning,
            stacklevel=3,
        )
        return self._with_new_grid()

    def _in_new_box(self, cause: str) -> "MovingSetup":
        structure, pbc = self.structure, self.structure.pbc
        vacuum = self.first.settings.system.vacuum or Vacuum.of(pbc).default

        def boxed(vacuum: float) -> Structure:
            cell, origin, _ = open_box(structure.positions, structure.cell, vacuum, pbc)
            note = f"the box was made anew after {cause}"
            return replace(structure, cell=cell, origin=origin, note=note)

        vacuum = self._needed_vacuum(boxed(vacuum)) or vacuum
        return MovingSetup.of(self._resolved(boxed(vacuum), {}))

    def _needed_vacuum(self, structure: Structure, leeway: float = 1.0) -> float | None:
        """The vacuum that the orbitals need, if they lack it here but had it in the first box."""
        settings, first = self.first.settings, self.first.structure
        share = family_of(settings.method.name).reach_share(settings.method)
        assert first
        if not share or needed_vacuum(first, settings.system.charge, share):
            return None
        return needed_vacuum(structure, settings.system.charge, share, leeway)

    def _clearances(self) -> Array:
        """Each atom's distance from the open faces, as a share of what it should be."""
        box = self.structure
        wanted = min(Vacuum.of(box.pbc).least, self.first.settings.system.vacuum or math.inf)
        ions, room = self.current.ions, room_in(box)
        if ions and (solvent := self.current.interaction.solvent):
            return room / np.maximum(wanted, solvent.room(ions))
        return room / wanted


def _same_mesh(setup: Setup) -> dict[str, object]:
    """The keys of [method] that keep a whole cell's k-points. In fragments they matter little."""
    resolved = setup.description.resolved()
    if "kpoints" not in resolved or resolved["halo"] != "inf":
        return {}
    return {"kpoints": tuple(resolved["kpoints"]), "fragment": (math.inf,)}


def strain(before: Array, after: Array) -> float:
    """The largest relative change of a length between two cells. A rotation has none."""
    return float(np.abs(np.linalg.svd(np.linalg.solve(before, after), compute_uv=False) - 1).max())
