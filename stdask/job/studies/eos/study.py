"""`stdask eos`: scans of the volume, until one has a smooth curve around the minimum."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from ase.units import Bohr, Hartree

from stdask.errors import RunError
from stdask.input.relax import RelaxSettings
from stdask.input.settings import Settings
from stdask.job.observables.forces import why_no_forces, why_no_pressure
from stdask.job.stepping.optimiser import Optimiser
from stdask.job.studies.comparison import Comparison, ComparisonJob
from stdask.job.studies.eos.fit import BirchMurnaghan
from stdask.job.studies.eos.result import describe
from stdask.job.studies.eos.scan import Scan, scaled
from stdask.job.studies.placement import Placement
from stdask.job.studies.relaxing import optimiser_for, relax_together
from stdask.job.studies.rounds import Solve
from stdask.job.studies.sharing import Outline
from stdask.setup.moving import GRID_STRAIN, MovingSetup
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.solvers.levels import LevelMethod
from stdask.storage.answers import Answer
from stdask.storage.result import Contents
from stdask.system.boundary import axis_names
from stdask.system.symmetry import Symmetry

# The most scans; and those after which hot matter without a minimum counts as unbound.
_MOST_SCANS, _MOST_HOT_SCANS = 8, 3
# To leave out a jump of the magnetic moment, the range is halved, down to this share of the volume.
_NARROWEST = 0.015
# A grid serves up to this multiple of the volume that it was made for.
_GRID_GROWTH = (1 + GRID_STRAIN) ** 3


class VolumeCurve(Comparison):
    """The energy against the volume, with the atoms and the cell's shape relaxed at each."""

    name, noun = "eos", "volume"

    def base(self, settings: Settings) -> Setup:
        if settings.eos.relax and (reason := why_no_forces(settings)):
            raise settings.fault(f"eos.relax: {reason}")
        base = resolve(self.without_rough_cuts(settings))
        assert base.structure
        if axes := base.structure.vacuum_axes:
            raise settings.fault(
                "an equation of state needs a crystal, but this structure has vacuum along "
                f"{axis_names([axis in axes for axis in range(3)])}; for the cell of a slab or a "
                "wire, use `stdask relax` with relax.cell = true"
            )
        if reason := why_no_pressure(base):
            raise settings.fault(f"an equation of state needs a neutral crystal: {reason}")
        self._optimiser(base)
        return base

    def outline(self, base: Setup) -> Outline:
        return Outline(self.settings.eos.points, self.settings.eos.points)

    def rows(self, base: Setup) -> list[tuple[str, str]]:
        eos, how = self.settings.eos, "each relaxed" if _relaxes(base.settings) else "only scaled"
        return [("eos", f"{eos.points} volumes within {100 * eos.range:g}%, {how}")]

    def compute(self, base: Setup, solve: Solve) -> Contents:
        assert base.structure
        width, middle = self.settings.eos.range, Placement(base.structure.positions, base.grid.cell)
        setup = base if 1 + width <= _GRID_GROWTH else _set_up(base, middle, width)
        for number in range(1, _MOST_SCANS + 1):
            scan = self._scan(base, setup, middle, width, solve)
            curve = BirchMurnaghan.fitted(scan.volumes, scan.energies)
            if not scan.is_finished or scan.is_unbound or number == _MOST_SCANS:
                break
            if curve is None and base.settings.method.is_hot and number == _MOST_HOT_SCANS:
                break
            if curve is None:
                cause, volume = "the minimum lies outside this range", scan.likely_minimum()
            elif scan.has_outgrown_its_grid:
                cause, volume = "the cell's new shape needs another grid", curve.volume
            elif scan.has_spin_jump and width / 2 >= _NARROWEST:
                cause, width = "the magnetic moment jumps within this range", width / 2
                volume = float(scan.volumes[scan.energies.argmin()])
            else:
                break
            solve.remark(f"{cause}; scanning again around {volume * Bohr**3:.2f} A^3")
            middle = scan.crystal_at(volume)
            setup = _set_up(base, middle, width)
        if curve is None:
            remedy = "check the structure, whose lengths are read in Å and not in bohr"
            if not isinstance(base.method, LevelMethod):
                remedy += f'. If they are right, "{base.settings.method.name}" does not bind it'
            if base.settings.method.is_hot:
                remedy = (
                    "hot electrons press outwards. For the pressure at given volumes, run "
                    "`stdask batch` on scaled cells, and take its frame_stress"
                )
            raise RunError(
                f"the energy has no smooth minimum between {scan.volumes[0] * Bohr**3:.2f} and "
                f"{scan.volumes[-1] * Bohr**3:.2f} Å³; "
                + (remedy if scan.is_finished else "raise eos.max_steps, and use --resume")
            )
        return describe(scan, curve, self._optimiser(base))

    def _optimiser(self, base: Setup) -> Optimiser | None:
        """The optimiser at a constant volume, or None if the crystal is only scaled."""
        if not _relaxes(base.settings):
            return None
        relax = RelaxSettings(max_force=self.settings.eos.max_force, cell=True)
        return replace(optimiser_for(base, relax, "eos"), keeps_volume=True)

    def _scan(
        self, base: Setup, setup: Setup, middle: Placement, width: float, solve: Solve
    ) -> Scan:
        eos = self.settings.eos
        factors = 1 + np.linspace(-width, width, eos.points)
        starts = [replace(scaled(middle, f), lane=lane) for lane, f in enumerate(factors)]
        if not (optimiser := self._optimiser(base)):
            return Scan(setup, solve(starts, on=setup), is_finished=True)
        symmetric = partial(_symmetric, partial(solve, on=setup), _symmetry(base, optimiser))
        rounds = relax_together(optimiser, starts, symmetric)
        for step, relaxation in enumerate(islice(rounds, eos.max_steps)):
            if step or not relaxation.is_done:
                force = relaxation.max_force * Hartree / Bohr
                solve.remark(f"relaxing each volume, step {step}: largest force {force:.4f} eV/A")
        return Scan(setup, relaxation.answers, relaxation.is_done)


class EosJob(ComparisonJob):
    """The job of `stdask eos`."""

    study = VolumeCurve


def _relaxes(settings: Settings) -> bool:
    return settings.eos.relax is not False and not why_no_forces(settings)


def _symmetry(base: Setup, optimiser: Optimiser) -> Symmetry | None:
    """The input's group, if no constraint breaks it. Kohn–Sham's forces have theirs already."""
    crystal, constraints = optimiser.start, optimiser.constraints
    if isinstance(base.method, LevelMethod) or constraints.others or constraints.fixed.any():
        return None
    fractions = crystal.positions @ np.linalg.inv(crystal.cell)
    return Symmetry.of(
        crystal.cell, fractions, crystal.numbers, lambda ops: np.full(len(ops), True)
    )


def _symmetric(
    solve: Callable[[list[Placement]], list[Answer]],
    symmetry: Symmetry | None,
    placements: list[Placement],
) -> list[Answer]:
    """The answers without the grid's asymmetry, which a relaxation would magnify."""
    answers = solve(placements)
    for index, answer in enumerate(answers):
        if symmetry and answer.forces is not None and answer.stress is not None:
            forces, stress = symmetry.forces(answer.forces), symmetry.stress(answer.stress)
            answers[index] = replace(answer, forces=forces, stress=stress)
    return answers


def _set_up(base: Setup, middle: Placement, width: float) -> Setup:
    """A fresh set-up for the volumes around `middle`, with a grid that suits the largest."""
    large = scaled(middle, max(1.0, (1 + width) / _GRID_GROWTH))
    with warnings.catch_warnings(action="ignore"):  # The input's doubts have been shown.
        return MovingSetup(base.moved(large.positions, large.cell), base, base).renewed().current
