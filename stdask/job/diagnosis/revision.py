"""The defaults that a run changes once its first iterations show what kind of matter it has.

The set-up guesses from the atoms alone. It cannot know that O₂ is a triplet, that TiN is a metal,
or that a slab is polar. A revision gives such a key the value that the user would have given it.
No script fits the thresholds below; workflows/validation/gallery.py checks what they decide.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase.units import Hartree

from stdask.errors import InputError
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.boundary_doubts import image_dipole
from stdask.job.fixed_potential import FixedPotential
from stdask.orbitals.fermi_edge import LEAST_GAP, FermiEdge
from stdask.orbitals.occupations import BROAD_WIDTH, NARROW_WIDTH
from stdask.pseudopotentials.ions import Ions
from stdask.scf.state import Iteration, Record
from stdask.setup.resolve import revised
from stdask.setup.setup import Setup
from stdask.setup.shells import states_spin
from stdask.solvers.levels import LevelSolver
from stdask.structures.chemistry import Chemistry
from stdask.system.elements import NONMETALS, OPEN_2P_SHELLS, OPEN_D_SHELLS

# The levels are judged at this residual, or after so many iterations if the loop is slower.
_ROUGH_RESIDUAL, _ROUGH_ITERATIONS = 2e-3, 12
# Exchange can overcome this gap on one atom, and 1/√N of it in a molecule of N heavy atoms.
_EXCHANGE = 2 / Hartree
# An open shell has this density of states at μ: 2.5 per eV, a bit below one half-filled orbital's.
_OPEN_ORBITAL = 2.5 * Hartree
# The same threshold in 2p elements. Graphene's zigzag edge is above it, and a Dirac point below.
_OPEN_EDGE = 2.0 * Hartree
# A metal's threshold per atom with open d or 2p shells: about half of Stoner's criterion.
_STONER_STATES = 1.2 * Hartree
# Matter in which this share of the atoms has open d or 2p shells mostly has a wide gap.
_COMPACT_SHARE = 0.2
# An alloy tries spin from these states per hartree and transition-metal atom, where ZrZn₂ has 3.4
# per eV. Each such atom then starts with this moment.
_ALLOY_STATES, _ALLOY_MOMENT = 2.5 * Hartree, 0.6
# On fewer distinct k-points than this, even a metal can show a gap.
_LEAST_KPOINTS = 4
# A gap must be this wide to undo an earlier revision to `metal = true`.
_CLEAR_GAP = 0.4 / Hartree
# If 20 iterations have not cut the residual threefold, the smearing is widened fourfold.
_PATIENCE, _PROGRESS, _WIDENING = 20, 3.0, 4.0
# A loop that stalls below this residual has met its rounding, and no smearing would help.
_NOISY_RESIDUAL = 1e-4
# The energy tolerance for an open shell that keeps turning, in hartree per atom: 1 meV.
_SETTLED_ENERGY = 3.7e-5
# Assumed: at the rough residual a gap errs by less than this, and the states at μ by this factor.
_ROUGH_GAP, _ROUGH_STATES = 0.2 / Hartree, 1.3
# A Gaussian smearing of 4/√π times k_B T has the slope at μ of Fermi and Dirac's function.
_GAUSSIAN_PER_KT = 2.26
# Across a gap of this many Gaussian widths, a millionth of an electron is excited.
_THERMAL_GAP = 6.7


class Revision(NamedTuple):
    """New values for keys of the input, and the reason in words."""

    keys: Mapping[str, object]
    cause: str


def revise(
    calculation: Calculation,
    last: Iteration,
    allows: Callable[[Revision], bool] | None = None,
    temperature: float = 0.0,
) -> tuple[Revision, Setup] | None:
    """The first revision that this iteration calls for and the input allows, with its set-up.

    `temperature` is the k_B T of the atoms in a dynamics.
    """
    if calculation.setup.given:
        for revision in filter(allows, _wanted(calculation, last, temperature)):
            with suppress(InputError):  # as where given k-points would lie along an open axis
                return revision, revised(calculation.setup, revision.keys)
    return None


def is_near_revision(calculation: Calculation, last: Iteration) -> bool:
    """Whether a loop from another start might have made a revision on its way to these levels."""
    setup, solver = calculation.setup, calculation.problem.solver
    if not isinstance(solver, LevelSolver):
        return False
    edge = solver.fermi_edge(last.state.solver)
    rough = [_with_error(edge, sign) for sign in (-1, 1)]
    return any(any(_spin_revisions(setup, e)) or any(_matter_revisions(setup, e)) for e in rough)


def _with_error(edge: FermiEdge, sign: int) -> FermiEdge:
    """The levels with a wider gap and fewer states at μ, or for a negative `sign` the reverse."""
    factor, mesh = _ROUGH_STATES**-sign, edge.mesh
    if mesh:
        is_empty = np.arange(mesh.eigenvalues.shape[2]) >= mesh.filled_bands[:, None, None]
        mesh = replace(mesh, eigenvalues=mesh.eigenvalues + sign * _ROUGH_GAP * is_empty)
    states, close_states = factor * edge.states, factor * edge.close_states
    return replace(edge, states=states, mesh=mesh, close_states=close_states)


def _wanted(calculation: Calculation, last: Iteration, temperature: float) -> Iterator[Revision]:
    setup, solver, records = calculation.setup, calculation.problem.solver, last.state.records
    if isinstance(solver, LevelSolver):
        yield from _stall_revisions(setup, records[last.mixed_since :], temperature > 0)
    if _is_time_to_judge(records):
        yield from _boundary_revisions(calculation, last)
        if isinstance(solver, LevelSolver):
            edge = solver.fermi_edge(last.state.solver)
            yield from _spin_revisions(setup, edge)
            yield from _matter_revisions(setup, edge)
            yield from _opened_gap_revisions(calculation, last, edge)
            yield from _thermal_revisions(setup, edge, temperature)


def _is_time_to_judge(records: Sequence[Record]) -> bool:
    """Whether the last iteration has converged, or is the first with roughly settled levels."""
    are_rough = [
        record.residual < _ROUGH_RESIDUAL or number >= _ROUGH_ITERATIONS
        for number, record in enumerate(records, 1)
    ]
    return records[-1].converged or (are_rough[-1] and not any(are_rough[:-1]))


def _is_unset(setup: Setup, key: str) -> bool:
    return bool(setup.given and setup.given.leaves_open(key))


def _boundary_revisions(calculation: Calculation, last: Iteration) -> Iterator[Revision]:
    # A given grid or start belongs to the periodic cell.
    keys = ("system.boundary", "grid.shape", "scf.start")
    may_change = all(_is_unset(calculation.setup, key) for key in keys)
    if may_change and (dipole := image_dipole(calculation, last)):
        yield Revision({"system.boundary": dipole.boundary}, dipole.effect)


def _spin_revisions(setup: Setup, edge: FermiEdge) -> Iterator[Revision]:
    ions, fermions = setup.ions, setup.fermions
    if fermions.spin or not (ions and _is_unset(setup, "system.spin")):
        return
    if setup.structure and states_spin(setup.settings, setup.structure):  # a singlet
        return
    if fermions.is_metal and "method.metal" not in (setup.revisions or ()):
        yield from _alloy_revisions(setup, edge)
        return
    compact = ions.among(OPEN_D_SHELLS).sum() or ions.among(OPEN_2P_SHELLS).sum()
    is_broad = setup.settings.method.smearing > NARROW_WIDTH and not fermions.is_metal
    if is_broad and _is_unset(setup, "method.smearing") and not ions.among(OPEN_D_SHELLS).any():
        # Charged groups close the gap of a peptide, but only by an error of the functional.
        is_open = _has_dioxygen(setup)
    elif not edge.mesh:
        is_open = _has_open_fragment(setup, edge)
    elif fermions.is_isolated:
        heavy_atoms = max(1, len(ions) - ions.among({"H"}).sum())
        is_open = edge.gap < max(LEAST_GAP, _EXCHANGE / math.sqrt(heavy_atoms))
    else:
        is_open = compact > 0 and edge.states > _least_open_states(edge, ions, compact)
    if is_open:
        yield Revision({"system.spin": True}, "the highest levels may be an open shell")


def _alloy_revisions(setup: Setup, edge: FermiEdge) -> Iterator[Revision]:
    """Spin for a magnet without a magnetic element, such as ZrZn₂, by Stoner's criterion.

    A given mesh may be so coarse that its states at μ mean nothing.
    """
    ions = setup.ions
    assert ions
    is_alloy = len(set(ions.numbers)) > 1 and not ions.among(NONMETALS).any()
    is_sampled = edge.mesh and _is_unset(setup, "method.kpoints") and not setup.fermions.is_isolated
    has_d = ions.among(OPEN_D_SHELLS)
    if not (is_alloy and is_sampled and has_d.mean() >= _COMPACT_SHARE):
        return
    if edge.states > _ALLOY_STATES * has_d.sum():
        metals = [species.symbol for species in ions.species if species.symbol in OPEN_D_SHELLS]
        keys = {
            "system.spin": True,
            "system.magnetic_moments": dict.fromkeys(metals, _ALLOY_MOMENT),
        }
        yield Revision(keys, "the alloy has enough states at mu to be a magnet")


def _has_open_fragment(setup: Setup, edge: FermiEdge) -> bool:
    """Whether fragments show an open shell. Only a wide gap counts: cuts fill a narrow one."""
    ions = setup.ions
    assert ions
    if ions.among(OPEN_D_SHELLS | OPEN_2P_SHELLS).mean() < _COMPACT_SHARE:
        return False
    if setup.settings.method.smearing <= NARROW_WIDTH and edge.close_states > _OPEN_ORBITAL:
        return True
    # Among thousands of atoms, the fragments cannot count the two electrons that set O₂ apart.
    return _has_dioxygen(setup)


def _has_dioxygen(setup: Setup) -> bool:
    assert setup.structure
    return Chemistry.of(setup.structure, setup.settings.system.charge).has_dioxygen


def _least_open_states(edge: FermiEdge, ions: Ions, compact: int) -> float:
    """The density of states at μ above which a crystal may polarise.

    `compact` counts the atoms with open d or 2p shells. Without any, a defect such as silicon's
    vacancy pairs its electrons by distorting, which a high spin would hide from a relaxation.
    """
    if edge.gap >= LEAST_GAP:
        return math.inf
    if not edge.is_metal(len(ions)):
        return _OPEN_ORBITAL
    if ions.among(OPEN_2P_SHELLS).mean() >= 0.5 and not ions.among(OPEN_D_SHELLS).any():
        return _OPEN_EDGE  # A defect or an edge polarises however many other atoms there are.
    stoner = _STONER_STATES * compact
    return min(stoner, _OPEN_ORBITAL) if edge.is_doped(len(ions)) else stoner


def _matter_revisions(setup: Setup, edge: FermiEdge) -> Iterator[Revision]:
    atoms, has_own_mesh = setup.atom_count, not _is_unset(setup, "method.kpoints")
    has_own_smearing = not _is_unset(setup, "method.smearing")
    if not _is_unset(setup, "method.metal") or (has_own_mesh and has_own_smearing):
        return
    if setup.fermions.is_metal:
        is_sampled = edge.mesh and len(edge.mesh.kpoints) >= _LEAST_KPOINTS and not has_own_mesh
        if is_sampled and edge.has_gap(atoms) and not edge.has_many_states(atoms):
            yield Revision({"method.metal": False}, "there is a gap")
    elif edge.is_metal(atoms) and not setup.fermions.is_isolated:
        if edge.has_slight_overlap and setup.level_method.serves_a_semimetal:
            return  # as germanium, whose gap a GGA closes
        keys: dict[str, object] = {"method.metal": True}
        if edge.is_doped(atoms) and not has_own_smearing:
            # A defect in a small cell needs a metal's k-points, but the smearing of its host.
            if has_own_mesh:
                return
            keys["method.smearing"] = NARROW_WIDTH
        yield Revision(keys, "there is no gap at mu")


def _opened_gap_revisions(
    calculation: Calculation, last: Iteration, edge: FermiEdge
) -> Iterator[Revision]:
    """Undo a revision to `metal = true` for good, if a gap has opened as the atoms relaxed."""
    was_revised = (calculation.setup.revisions or {}).get("method.metal")
    if was_revised and last.record.converged and edge.gap > _CLEAR_GAP:
        gap = FixedPotential.of_run(calculation, last).gap()  # The mesh may miss a Dirac point.
        if gap and gap.size > _CLEAR_GAP:
            yield Revision({"method.metal": False}, "a gap has opened")


def _thermal_revisions(setup: Setup, edge: FermiEdge, temperature: float) -> Iterator[Revision]:
    """Electrons about as warm as the atoms. In a colder smearing, levels that cross would jolt."""
    method = setup.settings.method
    per_temperature = 1.0 if method.occupation == "fermi-dirac" else _GAUSSIAN_PER_KT
    width = min(round(per_temperature * temperature, 4), BROAD_WIDTH)
    if width < 2 * method.smearing or not _may_widen(setup):
        return
    if edge.gap < _THERMAL_GAP * width if edge.mesh else edge.close_states > _OPEN_ORBITAL:
        yield Revision({"method.smearing": width}, "the atoms' heat reaches across the gap")


def _may_widen(setup: Setup) -> bool:
    return _is_unset(setup, "method.smearing") or "method.smearing" in (setup.revisions or ())


def _stall_revisions(
    setup: Setup, records: Sequence[Record], is_moving: bool
) -> Iterator[Revision]:
    """Remedies for a stalled loop: stopping by the energy, or a broader smearing."""
    if len(records) <= _PATIENCE or records[-1].converged:
        return
    residuals, width = [record.residual for record in records], setup.settings.method.smearing
    if _PROGRESS * (least := min(residuals[-_PATIENCE:])) <= min(residuals[:-_PATIENCE]):
        return
    is_rule_open = _is_unset(setup, "scf.tolerance") and _is_unset(setup, "scf.energy_tolerance")
    if setup.level_method.breaks_symmetry and least < _ROUGH_RESIDUAL and is_rule_open:
        cause = "the orbitals of an open shell keep turning, which changes no energy"
        # An energy that has settled does not bound the forces enough for a dynamics.
        by_residual = {"scf.tolerance": min(2 * least, _ROUGH_RESIDUAL)}
        yield Revision(
            by_residual if is_moving else {"scf.energy_tolerance": _SETTLED_ENERGY}, cause
        )
    if _may_widen(setup) and width < BROAD_WIDTH and least > _NOISY_RESIDUAL:
        broader = min(_WIDENING * width, BROAD_WIDTH)
        yield Revision({"method.smearing": broader}, "the levels at mu do not settle")
