"""The view of a run or a relaxation, whose result has the fields of its last structure."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from stdask.errors import InputError
from stdask.storage.result import open_store, open_unchecked
from stdask.storage.steps import step_count
from stdask.view.interface import ExportFile, View, refuse_frames
from stdask.view.summary import summarize

if TYPE_CHECKING:
    from ase import Atoms
    from matplotlib.figure import Figure

    from stdask.view.pictures import Units


class FieldResultView(View):
    """The convergence of a run or a relaxation, and its atoms."""

    def facts(self) -> dict[str, Any]:
        return summarize(self.path)

    @property
    def pictures(self) -> tuple[str, ...]:
        return "convergence", "iterations"

    @property
    def usual_picture(self) -> None:
        return None

    def figure(self, picture: str, units: "Units", chosen: slice | None) -> "Figure":
        from stdask.view.pictures import draw_convergence, draw_steps, title_of

        refuse_frames(chosen, picture)
        facts = self.facts()
        if picture == "convergence" and facts.get("step_history"):
            limits = facts.get("settings", {}).get("relax")
            return draw_steps(title_of(self.path), facts["step_history"], limits, units)
        if not facts["history"]:
            raise InputError(f"{self.path}: the run has not finished an iteration yet")
        return draw_convergence(title_of(self.path), facts["history"], units)

    @property
    def usual_extension(self) -> str:
        return "cube"

    def frame_count(self) -> int:
        store = open_store(self.path)
        if "positions" not in store:
            raise InputError(f"{self.path}: is of a model, and has no atoms")
        return step_count(store)

    def frames(self, numbers: range, file: ExportFile) -> Iterator["Atoms"]:
        from stdask.view.frames import step_frames

        return step_frames(open_unchecked(self.path), numbers, file)

    def final_frame(self, file: ExportFile) -> "Atoms":
        from stdask.view.frames import final_frame

        return final_frame(open_unchecked(self.path), file)
