"""What a local potential is to reproduce: an element's crystals in Kohn–Sham, with projectors."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from ase.units import Bohr

from stdask.arrays import Array, Shape
from stdask.errors import RunError
from stdask.local_fit.crystals import LATTICES, Crystal, Equilibrium, Sample, equilibrium
from stdask.orbitals.pseudo_atom import filled_shells
from stdask.parallel.executor import Executor
from stdask.pseudopotentials.atom_model import outer_electrons, sphere_radius
from stdask.pseudopotentials.species import Species

# A wide, cold smearing needs a sixth of the default's k-points, and hardly shifts a pressure.
_METHOD = {"name": "kohn-sham", "occupation": "cold", "smearing": 0.02}
# Elements with fewer outer electrons form no covalent networks, and are not fitted in diamond.
_COVALENT_VALENCE = 4
# The fit also sees fcc at this share of its volume, for the sake of liquids and of hot matter.
_COMPRESSED = 0.65


@dataclass(frozen=True, eq=False)
class Reference:
    """The Kohn–Sham crystals of one element."""

    species: Species
    equilibria: dict[str, Equilibrium]
    samples: list[Sample]

    @classmethod
    def of(
        cls, species: Species, file: Path | None, executor: Executor, begin: Callable[[str], None]
    ) -> "Reference":
        """Solve the crystals with `species`, which is that of `file` or SPMS."""
        symbol, solved = species.symbol, []
        system = {"pseudopotentials": {symbol: file} if file else "spms"}

        def pressure(lattice: str, volume: float) -> float:
            begin(f"Kohn-Sham of {lattice} {symbol}")
            crystal = Crystal(symbol, lattice, volume)
            method = {**_METHOD, "kpoints": LATTICES[lattice].kpoints}
            solved.append(crystal.solved({"system": system, "method": method}, executor))
            return solved[-1].pressure

        volume, pairs = 4 / 3 * math.pi * sphere_radius(species) ** 3, []
        for lattice, facts in LATTICES.items():
            if lattice == "diamond" and outer_electrons(species) < _COVALENT_VALENCE:
                continue
            if not (found := equilibrium(partial(pressure, lattice), facts.volume_ratio * volume)):
                raise RunError(f"Kohn-Sham does not bind {lattice} {symbol}")
            volume = found.volume if lattice == "fcc" else volume
            pairs.append(solved[-2:])
        pressure("fcc", _COMPRESSED * volume)
        return cls.without_pulay_stress(species, pairs, solved[-1])

    @classmethod
    def without_pulay_stress(
        cls, species: Species, pairs: list[list[Sample]], compressed: Sample
    ) -> "Reference":
        """The reference from two samples around each minimum, whose pressures the energies mend.

        At a finite cutoff, the stress lacks an energy per atom over the volume. That would shrink
        a soft metal's lattice by up to 1%.
        """
        lack = float(np.median([_pulay_energy(*pair) for pair in pairs]))

        def mended(sample: Sample) -> Sample:
            return sample._replace(pressure=sample.pressure + lack / sample.crystal.volume)

        pairs = [list(map(mended, pair)) for pair in pairs]
        equilibria = {pair[0].crystal.lattice: _curve_through(*pair) for pair in pairs}
        return cls(species, equilibria, [*itertools.chain(*pairs), mended(compressed)])

    @property
    def valence(self) -> float:
        """The electrons that the local potential keeps, which are the outer s and p ones."""
        return outer_electrons(self.species)

    def semicore_density(self, radii: Array) -> Array:
        """The free atom's density of those shells that the local potential freezes in addition."""
        filled = filled_shells(self.species, self.species.valence - self.valence)
        terms = [electrons * shell.orbital(radii) ** 2 for shell, electrons in filled]
        return np.sum(terms, axis=0) / (4 * np.pi)


def _curve_through(*samples: Sample) -> Equilibrium:
    volumes = [sample.crystal.volume for sample in samples]
    curve = Equilibrium.through(volumes, [sample.pressure for sample in samples])
    assert curve
    return curve


def _pulay_energy(dense: Sample, wide: Sample) -> float:
    """The volume, times the pressure that the two energies show beyond that of the stresses."""
    curve, (small, large) = _curve_through(dense, wide), (dense.crystal.volume, wide.crystal.volume)
    unexplained = dense.energy - wide.energy - (curve.energy(small) - curve.energy(large))
    return unexplained / math.log(large / small)


def distances_to_atoms(crystal: Crystal, shape: Shape) -> Array:
    """The distances from a grid's points to each atom of the cell and of the 26 around it."""
    atoms = crystal.atoms()
    points = np.stack(np.meshgrid(*(np.arange(n) / n for n in shape), indexing="ij"), axis=-1)
    offsets = (points - atoms.get_scaled_positions()[:, None, None, None] + 0.5) % 1 - 0.5
    images = [offsets + shift for shift in itertools.product((-1, 0, 1), repeat=3)]
    return np.linalg.norm(np.concatenate(images) @ atoms.cell.array, axis=-1) / Bohr
