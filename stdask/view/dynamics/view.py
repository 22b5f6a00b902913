"""The view of dynamics, whose store can be read while the job runs."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ase.units import AUT, Bohr

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.storage.progress import read_progress
from stdask.storage.result import RESTART, open_any, open_unchecked
from stdask.system.structure import DALTON, FEMTOSECOND
from stdask.view.dynamics.trajectory import StoredTrajectory
from stdask.view.interface import ExportFile, View, chosen_frames
from stdask.view.step_columns import step_values

if TYPE_CHECKING:
    from ase import Atoms
    from matplotlib.figure import Figure

    from stdask.view.pictures import Units

_MOTION = ("velocities", "number", "time")


class DynamicsView(View):
    """The averages, the pictures and the frames of a trajectory."""

    def facts(self) -> dict[str, Any]:
        progress = read_progress(self.path) or {}
        if progress.get("step") == 0:
            return progress | {"finished": False}
        trajectory = StoredTrajectory(open_unchecked(self.path))
        facts = dict(trajectory.store.attrs)
        state = "finished" if facts["finished"] else "stopped"
        return {"state": state, **facts, **progress, **trajectory.summary()}

    @property
    def pictures(self) -> tuple[str, ...]:
        return "energy", "rdf", "msd"

    def figure(self, picture: str, units: "Units", chosen: slice | None) -> "Figure":
        from stdask.view.dynamics import figures
        from stdask.view.pictures import title_of

        trajectory = self._trajectory
        rows = chosen_frames(len(trajectory.rows), chosen)
        if picture == "energy":
            return figures.draw_energy(title_of(self.path), trajectory, rows)
        draw = figures.draw_rdf if picture == "rdf" else figures.draw_msd
        return draw(title_of(self.path), trajectory, rows if chosen else trajectory.settled)

    def frame_count(self) -> int:
        return len(self._trajectory.rows)

    def frames(self, numbers: range, file: ExportFile) -> Iterator["Atoms"]:
        from stdask.view.frames import step_frames

        store = self._trajectory.store
        columns = (step_values(store, name, numbers) for name in _MOTION)
        return map(self._in_motion, step_frames(store, numbers, file), *columns)

    def final_frame(self, file: ExportFile) -> "Atoms":
        """The last step. A finished result has it even if `md.save_every` left it out."""
        from stdask.view.frames import final_frame

        store = self._trajectory.store
        if not store.attrs["finished"]:
            return next(self.frames(self._trajectory.rows[-1:], file))
        motion = (store[RESTART][f"last_{name}"][0] for name in _MOTION)
        return self._in_motion(final_frame(store, file), *motion)

    def doubt(self) -> str | None:
        return None  # The steps so far are final.

    def _in_motion(self, atoms: "Atoms", velocities: Array, number: int, time: float) -> "Atoms":
        """The atoms with the masses and momenta from which another trajectory continues."""
        masses = self._trajectory.masses / DALTON
        atoms.set_masses(masses)
        atoms.set_momenta(masses[:, None] * velocities * (Bohr / AUT), apply_constraint=False)
        atoms.info |= {"step": int(number), "time": round(float(time) / FEMTOSECOND, 9)}
        return atoms

    @cached_property
    def _trajectory(self) -> StoredTrajectory:
        # Until step 0 is done, the path holds nothing, or the result that is to be replaced.
        if (read_progress(self.path) or {}).get("step") == 0:
            raise InputError(f"{self.path}: the job has not finished a step yet")
        return StoredTrajectory(open_any(self.path))
