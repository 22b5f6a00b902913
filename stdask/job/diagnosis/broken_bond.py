"""A second start from antiparallel moments, where bonds of molecules may have broken.

A bond that is stretched or twisted far enough leaves electrons of opposite spin on its two ends.
No loop finds that state from parallel moments or from none, and a radical's loop may miss it too.
An end is an atom that carries a whole moment, or much of the low empty orbitals, which are the
bonds' antibonding ones. Each end should be antiparallel to its nearest neighbour with a moment.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from ase.units import Hartree

from stdask.arrays import Array
from stdask.errors import InputError, RunError
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.antiparallel import alternating_signs, solved_with_new_moments
from stdask.job.diagnosis.low_spin import (
    MOMENTS,
    SMALL_MOMENT,
    Lower,
    Trial,
    lower_state,
    moment_of,
)
from stdask.job.fixed_potential import FixedPotential
from stdask.job.observables.hirshfeld import shares_of_atoms
from stdask.job.planning.plan import check_fits
from stdask.orbitals.occupations import NARROW_WIDTH, Smearing
from stdask.scf.state import Iteration
from stdask.setup.setup import Setup
from stdask.setup.shells import states_spin
from stdask.solvers.levels import LevelMethod, LevelSolver
from stdask.structures.checks import atom_name
from stdask.structures.chemistry import Chemistry
from stdask.structures.molecules import is_molecular
from stdask.system.elements import MAGNETIC
from stdask.system.structure import LEAST_MOMENT

# Exchange can overcome this gap, times the holes on an end. H₂ has one, and the widest such gap.
_WIDEST_GAP = 4.5 / Hartree
# Below this gap a bond may be broken although no atom has lost a partner, as in twisted ethylene.
_NARROW_GAP = 2 / Hartree
# Above this smearing in hartree, twice a metal's, the electrons count as a plasma without bonds.
_WIDEST_SMEARING = 0.02
# Levels within this of the lowest empty one are taken together with it.
_DEGENERATE = 0.2 / Hartree
# An atom with fewer holes or Bohr magnetons than the first number has only its neighbour's tail.
# From the second on, a moment is that of a whole electron.
_TAIL, _WHOLE = 0.2, 0.6
# A look is repeated once the gap has narrowed by this much, or an atom has moved this many bohr.
# For a loose atom that lacks its moment, the last number of bohr is enough.
_NARROWING, _MOVE, _LOOSE_MOVE = 0.2 / Hartree, 0.3, 0.1
# Without its moments a loop may never converge. So it gets a look after so many iterations, just
# before a revision would widen its smearing.
_PATIENCE = 20
# The gain starts with the square of the stretch, so even a small one goes with a large force.
_LEAST_GAIN = 0.001 / Hartree


class Suspicion(NamedTuple):
    """The signs of a broken bond that need no field. Energies are in hartree."""

    chemistry: Chemistry
    gap: float
    """The wider of the two spins' gaps. A radical narrows only one, but a breaking bond both."""
    highest_filled: float
    lowest_empty: float
    """The level above that gap."""
    is_narrow: bool
    """Whether the gap alone is a sign, whatever the bonds' lengths."""

    @classmethod
    def of(cls, calculation: Calculation, last: Iteration) -> "Suspicion | None":
        """The suspicion about an iteration, or None if nothing points to a broken bond."""
        setup, solver = calculation.setup, calculation.problem.solver
        if not (_is_spin_open(setup) and _may_be_molecular(setup)):
            return None
        assert setup.structure and setup.given and isinstance(solver, LevelSolver)
        filled, empty = solver.fermi_edge(last.state.solver).spin_edges.T
        is_converged, moment = last.record.converged, moment_of(last)
        gap = max(empty - filled) if is_converged else 0.0  # A stalled loop's levels mean little.
        if gap > _WIDEST_GAP and moment < 1 + _WHOLE:
            return None
        chemistry = Chemistry.of(setup.structure, setup.settings.system.charge)
        has_several_spins = moment > max(1, chemistry.is_dioxygen.sum()) + _WHOLE
        is_stretched = gap < _WIDEST_GAP and chemistry.is_loose.sum() >= 2
        # Charged groups, which get a broad smearing, narrow the gap by an error of the functional.
        is_broad = setup.settings.method.smearing > NARROW_WIDTH
        is_charged = is_broad and setup.given.leaves_open("method.smearing")
        is_narrow = gap < _NARROW_GAP and is_converged and not is_charged
        if not (has_several_spins or is_stretched or is_narrow):
            return None
        if not (setup.structure.is_isolated or is_molecular(setup.structure)):
            return None
        return cls(chemistry, gap, filled.max(), empty[np.argmax(empty - filled)], is_narrow)


@dataclass(eq=False)
class BondWatch:
    """Looks for broken bonds, and remembers where it last did, so that most steps need not."""

    positions: Array | None = None
    gap: float = 0.0
    """The widest gap since the last look."""
    has_moment: Array | None = None

    def lower_state(
        self, calculation: Calculation, last: Iteration, remark: Callable[[str], None]
    ) -> Lower | None:
        """The state with antiparallel moments, if it is worth a try and lies below `last`."""
        is_stalled = not last.record.converged and len(last.state.records) % _PATIENCE == 0
        if not (last.record.converged or is_stalled):
            return None
        if not (suspicion := Suspicion.of(calculation, last)):
            return None
        assert calculation.setup.ions
        positions, self.gap = calculation.setup.ions.positions, max(self.gap, suspicion.gap)
        if not (is_stalled or self._is_due(positions, suspicion)):
            return None
        present, lower = calculation.local_moments(last.state.density), None
        wanted = _wanted_moments(calculation, last, suspicion, present)
        is_missing = wanted * present < SMALL_MOMENT * wanted**2
        if abs(wanted[is_missing]).sum() > _WHOLE:
            remark("Solving once more from antiparallel moments, in case a bond has broken.")
            keys = {"system.spin": True, MOMENTS: tuple(wanted.tolist())}
            solve = partial(solved_with_new_moments, calculation, last.state.density, present)
            trial = Trial("antiparallel moments", keys, solve, _LEAST_GAIN)
            lower = lower_state(calculation, last, trial)
        if lower and calculation.setup.level_method.is_cut:
            _check_spin_is_possible(lower.setup, calculation)
        if lower or not is_stalled:
            self.positions, self.gap = positions, suspicion.gap
            self.has_moment = (wanted != 0) & (~is_missing | bool(lower))
        return lower

    def _is_due(self, positions: Array, suspicion: Suspicion) -> bool:
        if self.positions is None or self.has_moment is None:
            return True
        leeway = np.where(suspicion.chemistry.is_loose & ~self.has_moment, _LOOSE_MOVE, _MOVE)
        has_moved = np.linalg.norm(positions - self.positions, axis=1) > leeway
        return bool(has_moved.any()) or suspicion.gap < self.gap - _NARROWING


def has_stated_moment(setup: Setup) -> Array:
    """A mask of the atoms to which the structure gives a moment."""
    stated = setup.structure.magnetic_moments if setup.structure else None
    return np.zeros(setup.atom_count, bool) if stated is None else abs(stated) > LEAST_MOMENT


def _is_default(setup: Setup, key: str) -> bool:
    """Whether the user has left the key open, even if a revision has set it since."""
    return bool(setup.given and (setup.given.leaves_open(key) or key in (setup.revisions or ())))


def _is_spin_open(setup: Setup) -> bool:
    """Whether the input allows spin and gives no moments, and nothing fixes the magnetization."""
    if not (setup.structure and setup.revisions is not None and _is_default(setup, MOMENTS)):
        return False
    if setup.settings.system.magnetization is not None:
        return False
    if states_spin(setup.settings, setup.structure):
        return False
    return setup.fermions.spin or _is_default(setup, "system.spin")


def _may_be_molecular(setup: Setup) -> bool:
    """Whether there are several atoms and no magnetic one, and they are neither metal nor hot."""
    if not ((ions := setup.ions) and len(ions) > 1 and isinstance(setup.method, LevelMethod)):
        return False
    is_hot = setup.method.smearing.width > _WIDEST_SMEARING
    return not (is_hot or setup.fermions.is_metal or ions.among(MAGNETIC).any())


def _wanted_moments(
    calculation: Calculation, last: Iteration, suspicion: Suspicion, present: Array
) -> Array:
    """Each atom's starting moment: alternating on the ends, and elsewhere its `present` one."""
    setup, chemistry, sizes = calculation.setup, suspicion.chemistry, abs(present)
    assert setup.ions and setup.structure
    holes = _holes(calculation, last, suspicion, sizes > _TAIL)
    is_end = (holes > max(_TAIL, suspicion.gap / _WIDEST_GAP)) | (sizes > _WHOLE)
    # O₂ is a triplet, and so may be a molecule whose structure states its moments.
    is_end &= ~(chemistry.is_dioxygen | has_stated_moment(setup) & (sizes > _WHOLE))
    whole = np.clip(np.maximum(holes, sizes).round(), 1, setup.ions.valences)
    kept = np.where(sizes > _TAIL, present.round(1), 0.0)
    signs = alternating_signs(setup.structure, is_end, kept)
    return signs * np.where(is_end, whole, abs(kept))


def _holes(
    calculation: Calculation, last: Iteration, suspicion: Suspicion, has_moment: Array
) -> Array:
    """Each atom's empty states that exchange might fill, which are one for each broken bond.

    A loose atom counts all low empty levels. Other atoms count the lowest, above a narrow gap.
    In a stalled loop, each loose atom is taken to have one.
    """
    is_loose = suspicion.chemistry.is_loose
    if not last.record.converged:
        return is_loose.astype(float)
    setup, fixed = calculation.setup, FixedPotential.of_run(calculation, last)

    def shares(weight: Callable[[Array], Array], ceiling: float) -> Array:
        assert setup.ions
        [density] = fixed.weighted_densities([weight], ceiling)
        return shares_of_atoms(density, setup.ions, setup.grid, calculation.executor)

    holes = np.zeros(len(is_loose))
    if suspicion.is_narrow:
        level = suspicion.lowest_empty
        lowest = shares(partial(_is_near, level), level + _DEGENERATE)
        holes = np.where(has_moment, 0.0, 2 * lowest / lowest.sum())
    if suspicion.gap < _WIDEST_GAP and is_loose.any():
        ceiling, smearing = suspicion.highest_filled + _WIDEST_GAP, setup.level_method.smearing
        low = shares(partial(_emptiness, smearing.monotonic, fixed.mu, ceiling), ceiling)
        holes = np.where(is_loose, low, holes)
    return holes


def _is_near(level: float, energies: Array) -> Array:
    return (abs(energies - level) < _DEGENERATE).astype(float)


def _emptiness(smearing: Smearing, mu: float, ceiling: float, energies: Array) -> Array:
    return smearing.occupation(mu - energies) * (energies < ceiling)


def _check_spin_is_possible(setup: Setup, calculation: Calculation) -> None:
    """Stop a job in fragments, unless its revised `setup` can count the spin and fits."""
    assert setup.ions and setup.moments is not None
    end = atom_name(setup.ions.numbers, int(abs(setup.moments).argmax()))
    cause = f"a bond of {end} has broken and leaves unpaired electrons"
    if halo := setup.description.halo_lacking_for_spin():
        raise RunError(
            f"{cause}, which so many molecular fragments cannot count; start anew from these "
            f"positions with method.halo = {halo:g}, or in a smaller cell that stays whole"
        )
    try:
        check_fits(setup, calculation.executor.resources)
    except InputError as error:
        raise RunError(f"{cause}, and with spin the job does not fit: {error}") from None
