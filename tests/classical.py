"""Trajectories of the integrator on classical potentials, which cost next to nothing."""

import numpy as np
from ase.units import Bohr, Hartree, kB
from loading import load

from stdask.input.md import MdSettings
from stdask.input.tables import validate
from stdask.job.dynamics.integrator import Integrator
from stdask.storage.steps import Step

KELVIN = kB / Hartree


def integrator_of(atoms, **keys):
    return Integrator.of_structure(load(atoms), validate(MdSettings, keys))


def trajectory(integrator, potential, in_fragments=False):
    """All further steps. `potential` maps positions and a cell to energy, forces and stress."""
    while place := integrator.following():
        energy, forces, stress = potential(place.positions, place.cell)
        step = Step(*vars(place).values(), energy, 0, forces, stress, 0, 0, 1, 0)
        integrator = integrator.after(integrator.completed(step, 0.0, in_fragments))
        yield integrator.last


def morse(integrator, depth=0.3, length=2.86, steepness=1.2):
    """Morse bonds, in eV and Å, between all atoms and images that are neighbours at the start."""
    start = integrator.freedom.start
    depth, length, steepness = depth / Hartree, length / Bohr, steepness * Bohr
    images = (np.array(list(np.ndindex(3, 3, 3))) - 1) if all(start.pbc) else np.zeros((1, 3))
    links = start.positions[:, None] - start.positions + (images @ start.cell)[:, None, None]
    lengths = np.linalg.norm(links, axis=-1)
    image, head, tail = np.nonzero((lengths > 0) & (lengths < 1.3 * length))
    ends = np.eye(len(start.numbers))[head] - np.eye(len(start.numbers))[tail]

    def potential(positions, cell):
        bonds = ends @ positions + images[image] @ cell
        distances = np.linalg.norm(bonds, axis=1, keepdims=True)
        decay = np.exp(-steepness * (distances - length))
        slopes = depth * steepness * (1 - decay) * decay * bonds / distances
        stress = bonds.T @ slopes / abs(np.linalg.det(cell))
        return depth * ((1 - decay) ** 2).sum() / 2, -ends.T @ slopes, stress

    return potential
