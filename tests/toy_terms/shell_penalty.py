"""A toy term with a matrix on each atom, as DFT+U has."""

from dataclasses import dataclass

import numpy as np

from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.species import RadialFunction
from stdask.terms import Derivatives, Term
from stdask.terms.parts import AtomShell, Density, Potential

RADII = np.linspace(0, 4.0, 401)
P_SHELL = AtomShell(1, RadialFunction(RADII, 0.6 * RADII * (1 - (RADII / 4) ** 2) ** 8))


@dataclass(frozen=True, eq=False)
class ShellPenalty(Term):
    """E = ½ U Σ tr n², over the atoms, for the occupation matrix n of a p shell."""

    strength: float
    ions: Ions
    name: str = "shell_penalty"

    @property
    def projections(self):
        return {"p_shell": [P_SHELL] * len(self.ions.species)}

    def guess(self, density):
        empty = np.zeros((len(self.ions), 3, 3))
        part = Field.from_array(empty, Layout.whole(empty.shape))
        return Density.of(*[part] * density.spins, name="p_shell")

    def __call__(self, density):
        matrices = density.parts["p_shell"].map(np.multiply, self.strength)
        potential = Potential.of(matrices, name="p_shell")
        return density.energy_in(potential.map(np.divide, 2), 0.0), potential

    def derivatives(self, density):
        return Derivatives(self(density)[1])
