"""The state from which the loop starts: a rough guess, or an earlier result."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.assemble import rough_density
from stdask.parallel.executor import Executor
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import resample
from stdask.scf.loop import State
from stdask.setup.resolve import Setup
from stdask.solvers.trotter.solver import QuadratureState
from stdask.solvers.trotter.state import load_tuning
from stdask.storage.result import RESTART, grid_of, open_store
from stdask.storage.stores import load_field

# A cell may be strained by this much, as along an equation of state.
_STRAIN = 0.1
_RESIDUAL_ON_ANOTHER_GRID = 1e-2


def check_start(setup: Setup) -> None:
    if path := setup.settings.scf.start:
        try:
            _check_box(path, setup)
        except InputError as error:
            raise setup.settings.fault(f"scf.start: {error}") from None


def first_state(setup: Setup, earlier: Path | None, layout: Layout, executor: Executor) -> State:
    if earlier:
        state = _state_after(open_store(earlier), setup, layout)
    else:
        state = State(rough_density(setup, layout))
    if setup.particles:
        wanted, present = setup.particles / setup.grid.point_volume, state.density.map(np.sum)
        state = replace(state, density=state.density.map(_scaled, wanted, present.total()))
    executor.run(keep=[state.density])
    # Without an interaction the first pass already has the final potential.
    return replace(state, expected_residual=0) if setup.interaction.is_off else state


def _check_box(path: Path, setup: Setup) -> None:
    old, new = grid_of(open_store(path)), setup.grid
    if (old.dimension, old.periodic) != (new.dimension, new.periodic):
        raise InputError(f"{path} has another dimension or boundary than this system")
    strain = np.abs(np.linalg.solve(old.cell, new.cell) - np.eye(new.dimension)).max()
    shift = np.abs((new.origin - old.origin) @ np.linalg.inv(new.cell)).max()
    if max(strain, shift) > _STRAIN:
        raise InputError(
            f"{path} has the cell {old.cell.round(3).tolist()} at {old.origin.round(3).tolist()}, "
            f"which is more than {_STRAIN:.0%} from this system's"
        )


def _state_after(store: Any, setup: Setup, layout: Layout) -> State:
    shape, facts = store["density"].shape, store.attrs
    stored = layout if shape == layout.shape else layout.scaled_to(shape)
    # The stored density is the loop's output; the better input lies a little beside it.
    offset = load_field(store[RESTART], "input_offset", stored)
    density: Field = load_field(store, "density", stored).map(np.add, offset)
    if shape != layout.shape:
        density = resample(density, layout.shape).regroup(layout)

    old, new = facts["physics"], setup.physics()
    changed = {key for key in old | new if old.get(key) != new.get(key)}
    if changed - {"grid.shape"}:
        return State(density)
    tuning = load_tuning(store[RESTART].attrs["tuning"])
    if changed:
        tuning = QuadratureState(error_ratio=tuning.error_ratio, mu_offset=tuning.mu_offset)
    expected = max(facts["residual"], _RESIDUAL_ON_ANOTHER_GRID if changed else 0.0)
    return State(density, tuning=tuning, expected_residual=expected)


def _scaled(block: Array, wanted: float, present: float) -> Array:
    # A grid may miss a very small cloud altogether.
    return block * (wanted / present) if present > 0 else block
