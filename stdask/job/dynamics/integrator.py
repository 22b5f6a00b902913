"""From the last step of a trajectory to the next, in the ensemble of the [md] table."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from ase.units import Hartree, kB

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.md import HOT, MdSettings
from stdask.input.settings import Settings
from stdask.job.dynamics.ensembles import advance, first_baths, random_numbers
from stdask.job.dynamics.freedom import Freedom
from stdask.job.dynamics.times import short_step_doubts, with_times
from stdask.job.dynamics.watch import Watch, drift_doubts, fault
from stdask.job.observables.forces import why_no_forces, why_no_pressure
from stdask.job.stepping.constraints import summary_of_others
from stdask.setup.physics import digest
from stdask.setup.setup import Setup
from stdask.storage.steps import Geometry, Step, TimeStep, total_pressure
from stdask.system.structure import DALTON, FEMTOSECOND, Structure

# The keys that each ensemble has no use for.
_UNUSED = {
    "nve": ("thermostat_time", "barostat_time", "pressure"),
    "nvt": ("barostat_time", "pressure"),
    "npt": (),
}
# A structure's velocities disagree with a temperature if they are this many times hotter or colder.
_OTHER_TEMPERATURE = 1.5
# In hartree: 1 K. A thermostat has nothing to scale in velocities that are colder.
_AT_REST = kB / Hartree


@dataclass(frozen=True, eq=False)
class Integrator:
    """The motion of the atoms. All that changes from step to step is in the `last` one."""

    settings: MdSettings
    """The [md] table, with its times filled in."""
    freedom: Freedom
    first_velocities: Array
    last: TimeStep | None = None

    @staticmethod
    def check(settings: Settings) -> None:
        """Refuse an input without forces, before its files are read."""
        if reason := why_no_forces(settings):
            raise settings.fault(f"cannot run dynamics: {reason}")

    @classmethod
    def of(cls, setup: Setup) -> "Integrator":
        """The integrator before step 0. An input that cannot be integrated is refused."""
        cls.check(setup.settings)
        assert setup.structure
        if setup.settings.md.ensemble == "npt" and (reason := why_no_pressure(setup)):
            raise setup.settings.fault(f'md.ensemble = "npt": {reason}')
        has_field = setup.fermions.electric_field is not None
        try:
            ripples = setup.method.forces_ripple
            return cls.of_structure(setup.structure, setup.settings.md, has_field, ripples)
        except InputError as error:
            raise setup.settings.fault(str(error)) from None

    @classmethod
    def of_structure(
        cls, structure: Structure, md: MdSettings, has_field: bool = False, ripples: bool = False
    ) -> "Integrator":
        freedom = Freedom.of(structure, md, has_field)
        if md.ensemble == "npt":
            _check_barostat(freedom)
        velocities = freedom.first_velocities(md.temperature, random_numbers(md, 0))
        if freedom.start.velocities is not None:
            _check_given_temperature(md, freedom.temperature(velocities))
        return cls(with_times(md, freedom, velocities, ripples), freedom, velocities)

    @property
    def masses(self) -> Array:
        """Each atom's mass, in electron masses."""
        return self.freedom.masses

    @property
    def needs_stress(self) -> bool:
        return self.settings.ensemble == "npt"

    def after(self, step: TimeStep) -> Self:
        return replace(self, last=step)

    def following(self) -> Geometry | None:
        """The next geometry, or None after the last step. The input is step 0."""
        if (last := self.last) is None:
            return self.freedom.first_geometry
        if last.number >= self.settings.steps:
            return None
        atoms, _ = advance(self.settings, self.freedom, last, _bath_state(last), arrival=last)
        return Geometry(atoms.positions, atoms.cell.array, renewed=False)

    def completed(self, step: Step, residual: float, in_fragments: bool = False) -> TimeStep:
        """The time step at the geometry that `following` named, once its forces are known."""
        md, freedom, last = self.settings, self.freedom, self.last
        assert md.timestep
        if last is None:
            number, velocities, baths = 0, self.first_velocities, first_baths(md, step.cell)
        else:
            atoms, baths = advance(md, freedom, last, _bath_state(last), step)
            # A thermostat would in time magnify the drift and the rotation that rounding leaves.
            momenta = freedom.without_rigid_motion(step.positions, atoms.get_momenta())
            number, velocities = last.number + 1, momenta / self.masses[:, None]
        kinetic = freedom.kinetic_energy(velocities)
        springs = freedom.constraints.of_springs(step)[0] if freedom.constraints.others else 0.0
        conserved = step.energy + springs + kinetic + baths.energy
        if last is None:
            watch = Watch(conserved, conserved, kinetic)
        else:
            conserved += Watch.of(last).drawn_heat
            jump = conserved - last.conserved_energy if step.renewed else 0.0
            watch = Watch.of(last).after(md, conserved, kinetic, jump)
        if in_fragments and (heat := watch.false_heat(conserved, kinetic, len(velocities))):
            velocities = velocities * np.sqrt(1 - heat / kinetic)
            watch, kinetic = watch.after_drawing(heat), kinetic - heat
        return TimeStep.of(
            step,
            number=number,
            time=number * md.timestep,
            velocities=velocities,
            temperature=2 * kinetic / freedom.count,
            pressure=_pressure(freedom, step, kinetic),
            conserved_energy=conserved,
            residual=residual,
            baths=np.concatenate([watch, baths.state]),
        )

    def max_force(self, geometry: Geometry, forces: Array) -> float:
        """The largest force on any atom that is not fixed."""
        return float(np.linalg.norm(forces[~self.freedom.is_fixed], axis=1).max())

    def fault(self, step: TimeStep) -> str | None:
        """Why the trajectory has blown up at this step, or None if it has not."""
        return fault(self.settings, self.freedom, step)

    def doubts(self, setup: Setup) -> list[str]:
        md, given = self.settings, setup.settings.md
        notes = short_step_doubts(md, self.freedom, self.first_velocities)
        if md.ensemble != "npt" and given.pressure != MdSettings().pressure:
            notes.append('md.pressure is not used, for the cell is fixed; set md.ensemble = "npt"')
        has_copies = max(setup.settings.system.repeat or [1]) > 1
        if has_copies and self.freedom.start.velocities is not None:
            notes.append(
                "system.repeat gives each copy the same velocities, so that all move alike; set "
                "md.draw_velocities = true"
            )
        if md.temperature > HOT and setup.settings.method.smearing < md.temperature / 2:
            notes.append(
                "the electrons are much colder than the atoms; for matter in equilibrium, leave "
                "out method.smearing and method.occupation"
            )
        return notes + (drift_doubts(md, self.last) if self.last else [])

    def summary(self) -> list[tuple[str, str]]:
        """Labels and texts on the first velocities and the constraints."""
        origin = "drawn" if self.freedom.start.velocities is None else "from the structure"
        kelvin = self.freedom.temperature(self.first_velocities) * Hartree / kB
        return [
            ("velocities", f"{origin}, at {kelvin:,.0f} K in step 0"),
            ("constraints", "; ".join(self.freedom.constraints.in_words()) or "none"),
        ]

    def attributes(self) -> dict[str, Any]:
        """The [md] table, with the values that are used, and None for keys that are not."""
        unused = _UNUSED[self.settings.ensemble]
        return self.settings.model_dump(mode="json") | dict.fromkeys(unused)

    def physics(self) -> dict[str, str]:
        """The values of [md] that must match for a resume. The number of steps may change."""
        md, constraints = self.settings, self.freedom.constraints
        velocities = self.freedom.start.velocities
        times = {key: getattr(md, key) for key in ("timestep", "thermostat_time", "barostat_time")}
        values = {
            "ensemble": md.ensemble,
            **{key: f"{time / FEMTOSECOND:.9g} fs" for key, time in times.items()},
            "temperature": f"{md.temperature * Hartree / kB:.9g} K",
            "pressure": f"{md.pressure:.9g} hartree/bohr^3",
            "seed": str(md.seed),
            "save_every": str(md.save_every),
            "fixed": f"{constraints.fixed.sum()} coordinates, {digest(constraints.fixed)}",
            "constraints": summary_of_others(constraints.start),
        }
        return {
            **{
                f"md.{key}": text for key, text in values.items() if key not in _UNUSED[md.ensemble]
            },
            "masses": digest(self.masses / DALTON),
            "first velocities": "drawn" if velocities is None else digest(velocities),
        }


def _pressure(freedom: Freedom, step: Step, kinetic: float) -> float:
    """The pressure with the atoms' motion; 0 without a stress, or if constraints add to it."""
    if freedom.is_constrained or not (all(freedom.start.pbc) and step.stress.any()):
        return 0.0
    return float(total_pressure(step.stress, step.cell, kinetic))


def _bath_state(step: TimeStep) -> Array:
    return step.baths[len(Watch._fields) :]


def _check_barostat(freedom: Freedom) -> None:
    if axes := freedom.start.vacuum_axes:
        raise InputError(
            f'md.ensemble = "npt" needs matter that fills its cell, but there is vacuum along '
            f'{" and ".join("abc"[axis] for axis in axes)}, which would only close; use "nvt"'
        )
    if freedom.is_constrained:
        raise InputError(
            'md.ensemble = "npt" cannot keep fixed atoms or other constraints; use "nvt", or free '
            "all atoms with md.fixed = []"
        )


def _check_given_temperature(md: MdSettings, temperature: float) -> None:
    """Refuse a structure's velocities that would be quenched unasked, or overrule the input."""
    colder, hotter = sorted([temperature, md.temperature])
    is_far = hotter > _OTHER_TEMPERATURE * colder
    is_given = "temperature" in md.model_fields_set
    found = f"the structure's velocities are those of {temperature * Hartree / kB:,.0f} K"
    if md.ensemble == "nve":
        if is_far and is_given:
            raise InputError(
                f'{found}, and "nve" has no thermostat to reach md.temperature; remove that key '
                "to keep them, or set md.draw_velocities = true"
            )
    elif temperature < min(_AT_REST, md.temperature) * 1e-3:
        raise InputError(
            "the structure's velocities leave the thermostat nothing to scale; set "
            "md.draw_velocities = true"
        )
    elif is_far and not is_given:
        raise InputError(
            f"{found}, but the thermostat would aim at 300 K; set md.temperature, or "
            'md.ensemble = "nve"'
        )
