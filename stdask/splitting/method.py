"""A method as the user chose it, and the recipe that it becomes for a given potential."""

from dataclasses import dataclass

import numpy as np

from stdask.splitting.block import Recipe
from stdask.splitting.factorizations import Factorization
from stdask.splitting.fermi_gas import FermiGas
from stdask.splitting.levels import Levels
from stdask.splitting.nodes import MAX_NODES, Energies, TimeNodes, fit_nodes
from stdask.system.grid import Grid

# Halo times Fermi wave number for a distance of 1e-3 to the untruncated density. The kernel's
# tail is longer in fewer dimensions. Ions scatter more than smooth potentials, and need less.
_HALO_PHASE = {1: 400.0, 2: 60.0, 3: 24.0}
_HALO_PHASE_OF_IONS = 15.0
SAFE_ERROR_RATIO = 2.0


@dataclass(frozen=True)
class Effort:
    """The distances that a density may be off by, through its time nodes and through all else."""

    accuracy: float
    noise: float = 0.0


@dataclass(frozen=True)
class Method:
    factorization: Factorization
    gas: FermiGas
    halo: float | None
    """In bohr. None leaves it to be found from the potential."""
    accuracy: float

    def energies(self, levels: Levels, mu: float) -> Energies:
        top = self.factorization.highest_energy(mu - levels.highest, mu - levels.lowest)
        return Energies(mu - levels.values, levels.volumes, top)

    def recipe(
        self,
        grid: Grid,
        levels: Levels,
        mu: float,
        effort: Effort,
        nodes: TimeNodes | None = None,
        error_ratio: float = SAFE_ERROR_RATIO,
    ) -> Recipe:
        """A recipe that keeps `nodes` if they still serve.

        `error_ratio` is the true error of time nodes over their model error.
        """
        gas, energies = self.gas, self.energies(levels, mu)
        if self.factorization.is_local or energies.top + gas.tail(1e-30) <= 0:
            return Recipe(grid, self.factorization, gas, mu, 0.0, None)
        if (
            nodes is None
            or nodes.top < energies.top
            or (
                len(nodes) < MAX_NODES
                and error_ratio * nodes.model_error(gas, energies) > effort.accuracy
            )
        ):
            nodes = fit_nodes(gas, energies, effort.accuracy, leniency=0.85 / error_ratio)
        amplification = nodes.amplification(gas, energies, len(self.factorization.legs))
        single = bool(amplification * np.finfo(np.float32).eps < effort.noise)
        halo = self.halo or self.halo_for(levels, mu)
        return Recipe(grid, self.factorization, gas, mu, halo, nodes, single)

    def halo_for(self, levels: Levels, mu: float) -> float:
        return _HALO_PHASE[self.gas.dimension] / levels.wave_number(self.gas, mu)


def halo_of_ions(valence_wave_number: float) -> float:
    return _HALO_PHASE_OF_IONS / valence_wave_number
