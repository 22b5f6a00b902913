"""The signs that a trajectory has blown up, or that its conserved energy drifts.

They rest on the conserved energy and not on the temperature, which a reaction may rightly raise.

The forces of fragments jump as atoms enter and leave them, which would slowly heat the atoms. That
heat is drawn off the velocities. It counts in the conserved energy, whose drift so still shows it.
"""

from typing import NamedTuple

import numpy as np
from ase.units import Bohr, Hartree, kB

from stdask.input.md import MdSettings
from stdask.job.dynamics.freedom import Freedom
from stdask.storage.steps import TimeStep
from stdask.structures.checks import atom_name
from stdask.system.structure import FEMTOSECOND

# In bohr: an atom that moves this far in one step, about half a bond, has jumped.
_JUMP = 0.6 / Bohr
# A blow-up is false heat of this share of the largest kinetic energy, plus this much per atom.
_BLOW_UP_SHARE, _BLOW_UP_FLOOR = 0.5, 0.1 / Hartree
# A drift is doubtful from this share of the largest kinetic energy on, plus this much per atom.
_DRIFT_SHARE, _DRIFT_FLOOR = 0.1, 0.002 / Hartree
# A thermostat takes up a steady drift of this much per atom and time: 1 meV/ps.
_HARMLESS_RATE = 1e-6 / Hartree / FEMTOSECOND
# In fragments the energy may wander by this much per atom, before heat is drawn off or given back.
_PLAY = 0.001 / Hartree
# One step draws off at most this share of the kinetic energy, so that a blow-up is still seen.
_MOST_DRAWN = 0.01
# Drawing off the whole kinetic energy is a harmless friction if it takes at least this long: 5 ps.
_HARMLESS_TIME = 5000 * FEMTOSECOND
# A cell that has grown to this multiple of its first volume holds a gas.
_EVAPORATED = 4.0


class Watch(NamedTuple):
    """What a step remembers of those before it, in hartree."""

    first_energy: float
    """The conserved energy of step 0."""
    settled_energy: float
    """The first conserved energy, plus the part of its drift that has been taken off the atoms."""
    largest_kinetic_energy: float
    drawn_heat: float = 0.0
    """All the false heat of fragments that has been drawn off."""

    @classmethod
    def of(cls, step: TimeStep) -> "Watch":
        return cls(*step.baths[: len(cls._fields)].tolist())

    def after(self, md: MdSettings, conserved: float, kinetic: float, jump: float) -> "Watch":
        """The watch one step later. `jump` is a change of energy that a new grid or box made."""
        assert md.timestep and md.thermostat_time
        settled = self.settled_energy + jump
        if md.ensemble != "nve" or self.drawn_heat:
            settled += (conserved - settled) * min(md.timestep / md.thermostat_time, 0.1)
        largest = max(self.largest_kinetic_energy, kinetic)
        return Watch(self.first_energy + jump, settled, largest, self.drawn_heat)

    def false_heat(self, conserved: float, kinetic: float, atom_count: int) -> float:
        """The heat to draw off a step in fragments. It is negative if they have cooled it."""
        gained, play = conserved - self.drawn_heat - self.first_energy, _PLAY * atom_count
        most = _MOST_DRAWN * kinetic
        return float(np.clip(gained - np.clip(gained, -play, play), -most, most))

    def after_drawing(self, heat: float) -> "Watch":
        return self._replace(drawn_heat=self.drawn_heat + heat)


def fault(md: MdSettings, freedom: Freedom, step: TimeStep) -> str | None:
    """Why the trajectory cannot go on from this step, or None if it can."""
    assert md.timestep
    numbers, watch = freedom.start.numbers, Watch.of(step)
    remedy = (
        f"start again with a shorter md.timestep than {md.timestep / FEMTOSECOND:.3g} fs, or from "
        "a relaxed structure"
    )
    values = (step.conserved_energy, step.forces, step.velocities, step.baths)
    if not all(np.isfinite(value).all() for value in values):
        return f"the energy, the forces or the velocities are not finite; {remedy}"
    moves = np.linalg.norm(step.velocities, axis=1) * md.timestep
    if moves.max() > _JUMP:
        name = atom_name(numbers, int(moves.argmax()))
        return f"{name} moves by {moves.max() * Bohr:.2g} angstrom in one step; {remedy}"
    heat = step.conserved_energy - watch.settled_energy
    if abs(heat) > _BLOW_UP_SHARE * watch.largest_kinetic_energy + _BLOW_UP_FLOOR * len(numbers):
        return (
            f"the conserved energy has run away by {heat * Hartree / len(numbers):+.2g} eV/atom, "
            f"at a temperature of {step.temperature * Hartree / kB:,.0f} K; {remedy}"
        )
    if md.ensemble == "npt":
        growth = np.linalg.det(step.cell) / np.linalg.det(freedom.start.cell)
        if growth > _EVAPORATED:
            return (
                f"the cell has grown to {growth:.1f} times its first volume, for its matter "
                'evaporates or tears; raise md.pressure, or set md.ensemble = "nvt"'
            )
    return None


def drift_doubts(md: MdSettings, step: TimeStep) -> list[str]:
    """A warning if the drift is large. Its words never change, so that it is shown only once."""
    watch, count = Watch.of(step), len(step.positions)
    allowed = _DRIFT_SHARE * watch.largest_kinetic_energy + _DRIFT_FLOOR * count
    if md.ensemble != "nve":
        allowed += _HARMLESS_RATE * step.time * count
    allowed += min(abs(watch.drawn_heat), watch.largest_kinetic_energy * step.time / _HARMLESS_TIME)
    if abs(step.conserved_energy - watch.first_energy) <= allowed:
        return []
    return [
        f"the conserved energy has drifted by more than {_DRIFT_SHARE:.0%} of the kinetic energy; "
        "shorten md.timestep, or use a finer grid, a higher cutoff or, in fragments, a wider halo"
    ]
