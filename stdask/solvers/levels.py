"""What a solver with orbitals offers beyond the density: its levels and single orbitals."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from stdask.arrays import Array, Shape
from stdask.orbitals.dos import DensityOfStates, LevelWindow
from stdask.orbitals.fermi_edge import FermiEdge
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.mesh_levels import MeshLevels
from stdask.orbitals.occupations import Smearing
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.solvers.interface import Fermions, MixedMethod, Solver
from stdask.system.symmetry import Symmetry
from stdask.terms.parts import Potential

LevelWeight = Callable[[Array], Array]
"""A function of ε that is nowhere negative."""
ROUGH_FORCE_ERROR = 5e-4
"""In hartree/bohr: a `force_error` that periodic fragments exceed, and molecular ones do not."""


class ElectronicStructure(NamedTuple):
    """The density of states in one potential and, in a whole cell, the levels by k-point."""

    dos: DensityOfStates
    mesh: MeshLevels | None
    """The levels by k-point of a whole cell. A fragment's levels would depend on its cuts."""


class LevelMethod(MixedMethod):
    """A method whose solver is a `LevelSolver`."""

    smearing: Smearing
    mesh: Shape
    """The number of k-points along each axis; 1 along a cut one."""

    @property
    @abstractmethod
    def counts(self) -> Shape:
        """The number of fragments along each axis."""

    @property
    def is_cut(self) -> bool:
        return max(self.counts) > 1

    @abstractmethod
    def has_outgrown_cuts(self, fermions: Fermions) -> bool:
        """Whether the atoms have moved so far that a fresh run would give them wider halos."""

    @abstractmethod
    def kpoints(self, symmetry: Symmetry | None) -> dict[KPoint, float]:
        """The k-points that the symmetry leaves distinct, with their weights."""

    @property
    @abstractmethod
    def serves_a_semimetal(self) -> bool:
        """Whether the default k-points for this matter are enough even if its bands touch."""

    @property
    @abstractmethod
    def breaks_symmetry(self) -> bool:
        """Whether a degenerate level should be given the chance to split."""

    @property
    @abstractmethod
    def peak_slack(self) -> float:
        """The factor by which the loop's residual may exceed its tolerance at any point."""

    @abstractmethod
    def for_dos(self, mesh: Shape | None) -> Sequence["LevelMethod"]:
        """Copies of this method at other k-points, whose densities of states are to be averaged."""


class LevelSolver(Solver):
    """A solver with energy levels. Each `state` is the `Solution.state` of one solve."""

    @abstractmethod
    def fermi_edge(self, state: Any) -> FermiEdge:
        """A summary of the levels around μ, from those that the solve has found anyway."""

    @abstractmethod
    def electronic_structure(
        self, state: Any, window: LevelWindow, thrifty: bool
    ) -> ElectronicStructure:
        """The levels in the window. If `thrifty`, they end early where its top is slow to reach."""

    @abstractmethod
    def weighted_densities(
        self, state: Any, weights: Sequence[LevelWeight], ceiling: float
    ) -> list[Field]:
        """Σ weight(ε) |ψ|² over both spins, for weights that vanish above `ceiling`."""


class BandSolver(LevelSolver):
    """A solver that can solve at any k-point, as long as its cell is whole."""

    @property
    @abstractmethod
    def most_bands(self) -> int:
        """The number of bands that the basis can give."""

    @abstractmethod
    def eigenproblems(
        self, potential: Potential, kpoints: Sequence[KPoint], count: int
    ) -> list[Lazy]:
        """A task by spin and then k-point, for `count` orbitals and at least as many energies."""

    @abstractmethod
    def orbital(self, orbitals: Lazy, kpoint: KPoint, band: int, layout: Layout) -> Field:
        """One orbital of an eigenproblem, as a complex field with ∫|ψ|² = 1 over the cell."""


def energy_scale(fermions: Fermions) -> float:
    """A typical energy: one hartree among ions, and k_F² in a model, whose units are its own."""
    return 1.0 if fermions.ions else fermions.wave_number**2
