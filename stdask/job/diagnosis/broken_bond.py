"""A second start from antiparallel moments, where a bond of a molecule may have broken.

A bond that is stretched or twisted far enough leaves one electron on each end, with opposite spins.
No loop finds that state from parallel moments or from none. The ends are the two atoms that carry
most of the lowest empty orbital, which is the bond's antibonding one, or most of a high spin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from ase.data import covalent_radii
from ase.units import Hartree

from stdask.arrays import Array
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.low_spin import MOMENTS, SMALL_MOMENT, Lower, lower_state, moment_of
from stdask.job.fixed_potential import FixedPotential
from stdask.job.observables.hirshfeld import shares_of_atoms
from stdask.orbitals.occupations import NARROW_WIDTH
from stdask.scf.state import Iteration
from stdask.setup.setup import Setup
from stdask.setup.shells import states_spin
from stdask.solvers.levels import LevelMethod, LevelSolver
from stdask.structures.chemistry import Chemistry
from stdask.structures.molecules import is_molecular
from stdask.system.elements import MAGNETIC, NONMETALS
from stdask.system.structure import LEAST_MOMENT

# Exchange can overcome this gap, times the share of the empty orbital on the bond's lesser end.
# H₂ has a share of one half, and the widest gap at which a bond breaks.
_EXCHANGE = 9 / Hartree
# Below this gap a bond may be broken although no atom has lost a partner, as in twisted ethylene.
_NARROW_GAP = 2 / Hartree
# Levels within this of the lowest empty one are taken together with it.
_DEGENERATE = 0.2 / Hartree
# Pauling's bond order falls by a factor e over this many ångström.
_BOND_DECAY = 0.3
# An atom has lost a partner if its bond orders add up to this much less than its usual bonds.
_LOST_ORDER = 0.7
_USUAL_BONDS = {1: "H F Cl Br I", 2: "O S Se Te", 3: "B N P As Sb", 4: "C Si Ge"}
# A try is repeated once the gap has narrowed by this much, or an atom has moved this many bohr.
_NARROWING, _MOVE = 0.2 / Hartree, 0.3
# The gain starts with the square of the stretch, so even a small one goes with a large force.
_LEAST_GAIN = 0.001 / Hartree


@dataclass(eq=False)
class BondWatch:
    """Looks for a broken bond, and remembers where it last did, so that most steps need not."""

    positions: Array | None = None
    gap: float = 0.0

    def lower_state(
        self, calculation: Calculation, last: Iteration, remark: Callable[[str], None]
    ) -> Lower | None:
        """The state with antiparallel moments, if it is worth a try and lies below `last`."""
        setup = calculation.setup
        if not (setup.ions and may_have_broken_bond(calculation, last)):
            return None
        positions, gap = setup.ions.positions, _gap(calculation, last)
        if not self._is_due(positions, gap):
            return None
        lower = None
        if (moments := _antiparallel_moments(calculation, last)) is not None:
            remark("Solving once more from antiparallel moments, in case a bond has broken.")
            keys = {"system.spin": True, MOMENTS: tuple(moments.tolist())}
            lower = lower_state(calculation, last, keys, "antiparallel moments", _LEAST_GAIN)
        self.positions, self.gap = positions, gap
        return lower

    def _is_due(self, positions: Array, gap: float) -> bool:
        if self.positions is None or gap < self.gap - _NARROWING:
            return True
        return bool(np.linalg.norm(positions - self.positions, axis=1).max() > _MOVE)


def may_have_broken_bond(calculation: Calculation, last: Iteration) -> bool:
    """Whether the levels, the spin and the atoms allow for a broken bond. This needs no field."""
    setup = calculation.setup
    if not (last.record.converged and _is_spin_open(setup) and _may_be_molecular(setup)):
        return False
    assert setup.structure and setup.given
    structure, charge = setup.structure, setup.settings.system.charge
    if moment_of(last) >= SMALL_MOMENT:
        may_break = _is_default_high_spin(setup, last)
        may_break = may_break and not Chemistry.of(structure, charge).has_dioxygen
    elif (gap := _gap(calculation, last)) > _EXCHANGE / 2:
        return False
    else:
        # Charged groups, which get a broad smearing, narrow the gap by an error of the functional.
        is_broad = setup.settings.method.smearing > NARROW_WIDTH
        is_charged = is_broad and setup.given.leaves_open("method.smearing")
        is_narrow = gap < _NARROW_GAP and not is_charged
        may_break = is_narrow or _loose_atoms(Chemistry.of(structure, charge)) >= 2
    return may_break and (structure.is_isolated or is_molecular(structure))


def _is_default(setup: Setup, key: str) -> bool:
    """Whether the user has left the key open, even if a revision has set it since."""
    return bool(setup.given and (setup.given.leaves_open(key) or key in (setup.revisions or ())))


def _is_spin_open(setup: Setup) -> bool:
    """Whether neither the input nor the structure has chosen a magnetic state."""
    if not (setup.structure and setup.revisions is not None and _is_default(setup, MOMENTS)):
        return False
    if setup.settings.system.magnetization is not None:
        return False
    if states_spin(setup.settings, setup.structure):
        return False
    stated = setup.structure.magnetic_moments
    has_moments = stated is not None and abs(stated).max() > LEAST_MOMENT
    return not has_moments and (setup.fermions.spin or _is_default(setup, "system.spin"))


def _may_be_molecular(setup: Setup) -> bool:
    ions, method, fermions = setup.ions, setup.method, setup.fermions
    if not (ions and len(ions) > 1 and isinstance(method, LevelMethod)):
        return False
    if method.is_cut or fermions.is_metal or ions.among(MAGNETIC).any():
        return False
    return fermions.is_isolated or (max(method.mesh) == 1 and bool(ions.among(NONMETALS).all()))


def _is_default_high_spin(setup: Setup, last: Iteration) -> bool:
    assert setup.particles
    excess = abs(last.record.diagnostics["magnetization"]) - setup.particles % 2
    return excess > SMALL_MOMENT and _is_default(setup, "system.spin")


def _loose_atoms(chemistry: Chemistry) -> int:
    """The number of atoms that have lost most of a bond."""
    atoms, radii = chemistry.atoms, covalent_radii[chemistry.numbers]
    stretches = np.linalg.norm(chemistry.vectors, axis=1) - radii[atoms] - radii[chemistry.partners]
    orders = np.bincount(atoms, np.exp(-stretches / _BOND_DECAY), len(radii))
    usual = sum(count * chemistry.among(symbols) for count, symbols in _USUAL_BONDS.items())
    return int(np.count_nonzero(usual - orders > _LOST_ORDER))


def _antiparallel_moments(calculation: Calculation, last: Iteration) -> Array | None:
    """Opposite moments on the bond's two ends, or None if no two atoms stand out enough."""
    ions = calculation.setup.ions
    assert ions
    if moment_of(last) < SMALL_MOMENT:
        shares = _shares_of_empty_orbital(calculation, last)
        least = _gap(calculation, last) / _EXCHANGE
    else:
        shares, least = abs(calculation.local_moments(last.density)), SMALL_MOMENT
    ends = np.argsort(shares)[-2:]
    if shares[ends].min() < least:
        return None
    moments, ends = np.zeros(len(ions)), np.sort(ends)
    moments[ends] = np.clip(shares[ends].round(), 1, ions.valences[ends]) * (1, -1)
    return moments


def _shares_of_empty_orbital(calculation: Calculation, last: Iteration) -> Array:
    """Each atom's share of the lowest empty orbital. The shares add up to 1."""
    setup, fixed = calculation.setup, FixedPotential.of_run(calculation, last)
    mesh = fixed.solver.fermi_edge(last.state.solver).mesh
    assert setup.ions and mesh
    level = float(mesh.edges(mesh.eigenvalues)[1].min())
    [density] = fixed.weighted_densities([partial(_is_near, level)], level + _DEGENERATE)
    shares = shares_of_atoms(density, setup.ions, setup.grid, calculation.executor)
    return shares / shares.sum()


def _is_near(level: float, energies: Array) -> Array:
    return (abs(energies - level) < _DEGENERATE).astype(float)


def _gap(calculation: Calculation, last: Iteration) -> float:
    solver = calculation.problem.solver
    assert isinstance(solver, LevelSolver)
    return solver.fermi_edge(last.state.solver).gap
