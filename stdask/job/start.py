"""The state from which the loop starts: a rough guess, or an earlier result."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stdask.errors import InputError
from stdask.job.assemble import rough_density, spin_quadrupoles
from stdask.job.observables.hirshfeld import shares_of_atoms
from stdask.parallel.executor import Executor, Runner
from stdask.parallel.field import scaled_to
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import resample
from stdask.scf.state import Iteration, State
from stdask.setup.physics import physics
from stdask.setup.resolve import open_among, revised
from stdask.setup.setup import Setup
from stdask.solvers.interface import MixedMethod
from stdask.solvers.levels import LevelMethod
from stdask.storage.parts import load_parts, part_names, stored_field
from stdask.storage.result import (
    INPUT_OFFSET,
    RESTART,
    REVISIONS,
    SOLVER_STATE,
    grid_of,
    open_store,
)
from stdask.system.grid import Grid
from stdask.terms.parts import SPIN, Density

# A start's cell may differ from this run's by this strain, as along an equation of state.
_STRAIN = 0.1
_MOMENT_DIGITS = 4
_RESIDUAL_ON_ANOTHER_GRID = 1e-2


def check_start(setup: Setup) -> Setup:
    """The set-up with the revisions of the result that `scf.start` names, whose box must fit."""
    if not (path := setup.settings.scf.start):
        return setup
    try:
        store = open_store(path)
        if setup.given and (keys := open_among(store.attrs.get(REVISIONS) or {}, setup.given)):
            with suppress(InputError):
                setup = revised(setup, keys)
        _check_box(path, grid_of(store), setup.grid)
    except InputError as error:
        raise setup.settings.fault(f"scf.start: {error}") from None
    return setup


def with_start(setup: Setup, executor: Executor) -> Setup:
    """The set-up with the revisions and magnetic moments of the result that `scf.start` names."""
    setup, path = check_start(setup), setup.settings.scf.start
    if not (path and setup.inherits_spin and "spin_density" in (store := open_store(path))):
        return setup
    assert setup.ions and setup.structure
    field = stored_field(store, "spin_density")
    stored_grid = setup.grid.with_shape(field.layout.shape)
    moments = shares_of_atoms(field, setup.ions, stored_grid, executor)
    moments = np.clip(moments.round(_MOMENT_DIGITS), -setup.ions.valences, setup.ions.valences)
    return replace(
        setup,
        moments=moments,
        fermions=replace(setup.fermions, moments=moments),
        structure=replace(setup.structure, magnetic_moments=moments),
    )


def first_state(setup: Setup, earlier: Path | None, layout: Layout, executor: Executor) -> State:
    state = _state_after(earlier, setup, layout) if earlier else State(_guess(setup, layout))
    state = replace(state, density=normalised(state.density, setup, executor))
    # Without an interaction the first iteration already has the final potential.
    return replace(state, expected_residual=0) if setup.interaction.is_off else state


def state_after_revision(old: Setup, last: Iteration, new: Setup, executor: Executor) -> State:
    """The state to continue from: the last density, or a new guess if the box has changed."""
    layout = new.layout(executor.resources)
    if (new.grid.pbc, new.grid.shape) != (old.grid.pbc, old.grid.shape):
        return first_state(new, None, layout, executor)
    known = last.state.density.on_grid(lambda part: part.regroup(layout))
    # If the revision has turned spin on, the guess supplies the spin density.
    return State(normalised(_guess(new, layout) | known, new, executor))


def normalised(density: Density, setup: Setup, executor: Runner) -> Density:
    """The density, scaled to the particle number if that is fixed, and kept on the workers."""
    if setup.particles:
        wanted_sum = setup.particles / setup.grid.point_volume
        density |= Density.of(*scaled_to(density.named(), wanted_sum))
    executor.run(keep=density.fields)
    return density


def _guess(setup: Setup, layout: Layout) -> Density:
    density, method = rough_density(setup, layout), setup.method
    if not (density.spin and isinstance(method, LevelMethod) and method.breaks_symmetry):
        return density
    return Density.of(density.total, density.spin.map(np.add, spin_quadrupoles(setup, layout)))


def _check_box(path: Path, old: Grid, new: Grid) -> None:
    if old.pbc != new.pbc:
        raise InputError(f"{path} has another dimension or boundary than this system")
    strain = np.abs(np.linalg.solve(old.cell, new.cell) - np.eye(new.dimension)).max()
    shift = np.abs((new.origin - old.origin) @ np.linalg.inv(new.cell)).max()
    if max(strain, shift) > _STRAIN:
        raise InputError(
            f"{path} has the cell {old.cell.round(3).tolist()} at {old.origin.round(3).tolist()}, "
            f"which is more than {_STRAIN:.0%} from this system's"
        )


def _state_after(path: Path, setup: Setup, layout: Layout) -> State:
    store = open_store(path)
    facts = store.attrs
    old, new = facts["physics"], physics(setup)
    changed = {key for key in old | new if old.get(key) != new.get(key)}
    # Other moments ask for another magnetic state, which the stored spin density would overrule.
    is_overruled = setup.moments_are_given and "system.magnetic_moments" in changed
    if setup.inherits_spin:
        changed.discard("system.magnetic_moments")
    density = _stored_input(store, layout)
    if setup.moments is None or (is_overruled and path == setup.settings.scf.start):
        density = Density({key: part for key, part in density.parts.items() if SPIN not in key})
    density = _guess(setup, layout) | density

    if changed - {"grid.shape"} or not isinstance(setup.method, MixedMethod):
        return State(density)
    solver = setup.method.load_state(store[RESTART].attrs[SOLVER_STATE], same_grid=not changed)
    expected = max(facts["residual"], _RESIDUAL_ON_ANOTHER_GRID if changed else 0.0)
    return State(density, solver=solver, expected_residual=expected)


def _stored_input(store: Any, layout: Layout) -> Density:
    """A result's last input density on this layout: its stored output plus the stored offset."""
    shape, names = store["density"].shape, part_names(store)
    stored = layout if shape == layout.shape else layout.scaled_to(shape)
    offsets = Density(load_parts(store[RESTART], names, INPUT_OFFSET, stored))
    density = Density(load_parts(store, names, "density", stored)).map(np.add, offsets)
    if shape == layout.shape:
        return density
    return density.on_grid(lambda part: resample(part, layout.shape).regroup(layout))
