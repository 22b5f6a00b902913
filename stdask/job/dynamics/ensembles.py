"""One time step in each ensemble, by ASE's integrators, from a stored state to the next.

ASE's formulas hold in any consistent units, and here they are given atomic ones. An integrator is
built anew for each step, so that a resumed trajectory is the same to the last bit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.md.bussi import Bussi
from ase.md.nose_hoover_chain import IsotropicMTKNPT
from ase.md.verlet import VelocityVerlet
from ase.parallel import DummyMPI
from ase.units import kB

from stdask.arrays import Array
from stdask.input.md import MdSettings
from stdask.job.dynamics.freedom import Freedom
from stdask.storage.steps import Geometry, Step, TimeStep

# The number of links in each of the two Nosé–Hoover chains of "npt", which is ASE's default.
_LINKS = 3
# Under MPI only the driver integrates, and ASE would wait for ever for the other ranks.
_ALONE = DummyMPI()


class Baths(NamedTuple):
    """The thermostat and the barostat."""

    state: Array
    energy: float
    """Their share of the conserved energy."""


def first_baths(md: MdSettings, cell: Array) -> Baths:
    """Baths at rest. The state is Bussi's heat, or both chains and the volume's momentum."""
    if md.ensemble == "npt":
        return Baths(np.zeros(4 * _LINKS + 1), md.pressure * abs(np.linalg.det(cell)))
    return Baths(np.zeros(1), 0.0)


def advance(
    md: MdSettings, freedom: Freedom, last: TimeStep, state: Array, arrival: Step
) -> tuple[Atoms, Baths]:
    """The atoms and the baths one step after `last`, at which the baths had this `state`.

    `arrival` has the forces and the stress at the step's end. Only the momenta and the baths depend
    on them, so any step may stand in for it to learn where the atoms go.
    """
    atoms = _CountedAtoms(freedom, last)
    atoms.calc = _KnownForces(freedom, last, arrival)
    if freedom.is_constrained:
        atoms.constraints = [_Rattle(freedom, last)]
    return atoms, _STEPS[md.ensemble](md, atoms, state, last.number + 1)


def random_numbers(md: MdSettings, number: int) -> np.random.Generator:
    """The random numbers of one step, which depend on no earlier step's."""
    return np.random.default_rng([md.seed, number])


def _nve_step(md: MdSettings, atoms: Atoms, state: Array, number: int) -> Baths:
    assert md.timestep
    VelocityVerlet(atoms, md.timestep, comm=_ALONE).step()
    return Baths(state, 0.0)


def _nvt_step(md: MdSettings, atoms: Atoms, state: Array, number: int) -> Baths:
    random = random_numbers(md, number)
    dynamics = Bussi(
        atoms, md.timestep, md.temperature / kB, md.thermostat_time, rng=random, comm=_ALONE
    )
    dynamics.step()
    heat = state + dynamics.transferred_energy
    return Baths(heat, -float(heat[0]))


def _npt_step(md: MdSettings, atoms: Atoms, state: Array, number: int) -> Baths:
    assert md.timestep and md.thermostat_time and md.barostat_time
    dynamics = IsotropicMTKNPT(
        atoms,
        md.timestep,
        temperature_K=md.temperature / kB,
        pressure_au=md.pressure,
        tdamp=md.thermostat_time,
        pdamp=md.barostat_time,
        tchain=_LINKS,
        pchain=_LINKS,
        comm=_ALONE,
    )
    # ASE has no public way to restore these variables. It updates the chains in place.
    thermostat, barostat = dynamics._thermostat, dynamics._barostat
    chains = [thermostat._eta, thermostat._p_eta, barostat._xi, barostat._p_xi]
    for chain, values in zip(chains, state[:-1].reshape(-1, _LINKS), strict=True):
        chain[:] = values
    dynamics._p_eps += state[-1]
    dynamics.step()
    energy = dynamics.get_conserved_energy() - atoms.get_kinetic_energy()
    return Baths(np.append(chains, dynamics._p_eps), energy)


_STEPS: dict[str, Callable[[MdSettings, Atoms, Array, int], Baths]] = {
    "nve": _nve_step,
    "nvt": _nvt_step,
    "npt": _npt_step,
}


class _CountedAtoms(Atoms):
    """Atoms that tell ASE's thermostats and barostat how much is free to move."""

    def __init__(self, freedom: Freedom, step: TimeStep) -> None:
        super().__init__(
            numbers=freedom.start.numbers,
            positions=step.positions,
            cell=step.cell,
            masses=freedom.masses,
            velocities=step.velocities,
        )
        self.degrees = freedom.count

    def get_number_of_degrees_of_freedom(self) -> int:
        return self.degrees

    def get_global_number_of_atoms(self) -> int:
        """The N of the barostat, whose equations take 3N for the degrees of freedom."""
        return self.degrees // 3


@dataclass(frozen=True)
class _KnownForces:
    """The calculator that ASE's integrators ask, before and after they move the atoms."""

    freedom: Freedom
    last: Step
    arrival: Step

    def get_forces(self, atoms: Atoms) -> Array:
        step = self._step_at(atoms)
        forces = step.forces
        if self.freedom.constraints.others:
            forces = forces + self.freedom.constraints.of_springs(step)[1]
        # A grid exerts a small net force and torque.
        return self.freedom.without_rigid_motion(step.positions, forces)

    def get_stress(self, atoms: Atoms) -> Array:
        return self._step_at(atoms).stress

    def get_potential_energy(self, atoms: Atoms, **options: Any) -> float:
        """Zero, so that the baths' small energy is not rounded beside the electrons'."""
        return 0.0

    def _step_at(self, atoms: Atoms) -> Step:
        return self.last if np.array_equal(atoms.positions, self.last.positions) else self.arrival


@dataclass(frozen=True)
class _Rattle:
    """All constraints as one of ASE's, so that they hold together after each half of a step."""

    freedom: Freedom
    last: Geometry

    def adjust_positions(self, atoms: Atoms, positions: Array) -> None:
        wanted = Geometry(positions, self.last.cell, renewed=False)
        allowed = self.freedom.constraints.allowed(self.last, wanted, cell_is_free=False)
        is_fixed = self.freedom.is_fixed[:, None]
        positions[:] = np.where(is_fixed, self.last.positions, allowed.positions)

    def adjust_momenta(self, atoms: Atoms, momenta: Array) -> None:
        geometry = Geometry(atoms.positions, self.last.cell, renewed=False)
        momenta[:] = self.freedom.constraints.free_momenta(geometry, momenta)
