"""A resolved input: all that a run needs to know, and no field."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NotRequired, TypedDict

import numpy as np

from stdask.arrays import Array
from stdask.input.settings import Settings
from stdask.parallel.chunking import choose_layout
from stdask.parallel.layout import Layout
from stdask.parallel.resources import Cores
from stdask.pseudopotentials.ions import Ions
from stdask.setup.interaction import Interaction
from stdask.setup.model import Model
from stdask.setup.thomas_fermi import ThomasFermiGuess
from stdask.solvers.description import Description
from stdask.solvers.family import family_of
from stdask.solvers.interface import Fermions, Method
from stdask.solvers.levels import LevelMethod
from stdask.system.filling import GivenParticles
from stdask.system.grid import Grid
from stdask.system.structure import Structure


class Choices(TypedDict):
    """All that the defaults chose for an input, as the JSON that checkpoints and results hold."""

    input: dict[str, str]
    """The keys that the input gave."""
    keys: dict[str, Any]
    """The values of the keys that stay while the atoms move, such as "system.spin"."""
    shape: list[int]
    method: dict[str, Any]
    method_facts: dict[str, Any]
    """The method's `Description.attributes`, such as its boxes and its shells."""
    box: NotRequired[dict[str, Any]]
    moments: NotRequired[list[float]]
    solvent_radii: NotRequired[list[float]]


@dataclass(frozen=True, eq=False)
class Setup:
    """The system and the method. The system is a `structure`, or a `model` with its `guess`."""

    settings: Settings
    fermions: Fermions
    method: Method
    interaction: Interaction
    checksums: dict[str, str]
    structure: Structure | None = None
    model: Model | None = None
    guess: ThomasFermiGuess | None = None
    moments: Array | None = None
    """The magnetic moments of the first guess: one for each atom, or one for a whole model."""
    moments_are_given: bool = False
    """Whether the input or its structure gives the moments, rather than a default."""
    doubts: tuple[str, ...] = ()
    """The warnings about the input, which have been shown already."""
    given: Settings | None = None
    """The input with its revisions, but with no default filled in. None allows no revision."""
    revisions: Mapping[str, Any] | None = field(default_factory=dict)
    """The defaults that the run has changed, by key. None in a run that stdask 0.1 began."""
    choices: Choices | None = None
    """What the defaults chose, for the positions at which the set-up was resolved."""
    is_resumed: bool = False
    """Whether the set-up has been made to continue a stored run."""

    @property
    def description(self) -> Description[Method]:
        table = self.settings.method
        return family_of(table.name).description(self.method, table)

    @property
    def level_method(self) -> LevelMethod:
        """The method of a set-up that is known to have orbitals."""
        assert isinstance(self.method, LevelMethod)
        return self.method

    @property
    def grid(self) -> Grid:
        return self.fermions.grid

    @property
    def ions(self) -> Ions | None:
        return self.fermions.ions

    @property
    def particles(self) -> float | None:
        filling = self.fermions.filling
        return filling.particles if isinstance(filling, GivenParticles) else None

    @property
    def atom_count(self) -> int:
        return len(self.ions or ())

    @property
    def inherits_spin(self) -> bool:
        """Whether the atoms' moments are left to the result that the loop starts from."""
        has_start = self.settings.scf.start is not None
        return bool(self.ions and self.fermions.spin and has_start and not self.moments_are_given)

    def layout(self, cores: Cores) -> Layout:
        if chunk := self.settings.grid.chunks:
            return Layout.regular(self.grid.shape, chunk)
        return choose_layout(self.grid, self.method.depths(self.grid), cores)

    def moved(self, positions: Array, cell: Array | None = None) -> "Setup":
        """The same atoms elsewhere. The grid's shape and the method's choices stay as they are."""
        assert self.structure and self.ions
        positions = np.array(positions, float)
        grid = self.grid if cell is None else replace(self.grid, cell=np.array(cell, float))
        fermions = replace(self.fermions, grid=grid, ions=replace(self.ions, positions=positions))
        structure = replace(self.structure, positions=positions, cell=grid.cell)
        moved = replace(self, fermions=fermions, structure=structure)
        # An earlier result is a start for the first positions only, and the box stays.
        settled = {"scf.start": None, "system.boundary": grid.boundary}
        given = self.given and self.given.with_keys(settled)
        return replace(moved, settings=self.settings.with_keys({"scf.start": None}), given=given)

    def resolved_method(self) -> dict[str, Any]:
        """The [method] table, with the values that are used."""
        return self.settings.as_json()["method"] | self.description.resolved()

    def resolved_settings(self, layout: Layout) -> dict[str, Any]:
        """Every input key, with the value that was used."""
        tables, interaction = self.settings.as_json(), self.interaction
        tables["system"]["boundary"] = self.grid.boundary
        if self.model:
            tables["system"].update(cell=self.grid.cell.tolist(), origin=self.grid.origin.tolist())
        tables["method"] = self.resolved_method()
        tables["interaction"].update(
            pair=interaction.name, direct=interaction.direct, xc=interaction.xc
        )
        tables["grid"] = {
            "spacing": self.grid.spacing.tolist(),
            "shape": list(self.grid.shape),
            "chunks": list(layout.largest_chunk),
        }
        return tables
