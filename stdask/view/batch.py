"""The frames of a batch: as labelled atoms for training, and as a picture."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.storage.answers import Answer
from stdask.view.interface import ExportFile, chosen_frames
from stdask.view.study import StudyView, atoms_of
from stdask.words import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from stdask.view.pictures import Units


class BatchView(StudyView):
    """A batch, finished or not. Only frames that have converged are exported."""

    def facts(self) -> dict[str, Any]:
        failures = [
            {"frame": answer.index, "source": answer.source, "fault": answer.fault}
            for answer in self.answers()
            if not answer.converged
        ]
        return super().facts() | {"failures": failures}

    @property
    def pictures(self) -> tuple[str, ...]:
        return ("frames",)

    def figure(self, picture: str, units: "Units", chosen: slice | None) -> "Figure":
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        from stdask.view.pictures import title_of

        answers = list(self.answers())
        if not answers:
            raise InputError(f"{self.path}: no frame is finished yet")
        points, name = np.array([_point(answer) for answer in answers]), "energy per atom"
        has_label = np.isfinite(points[:, 1])
        shares = _element_shares([answer for answer in answers if answer.converged])
        if len(np.unique(shares, axis=0)) > 1:  # Else the elements' own energies would hide all.
            points[has_label, 1] -= shares @ np.linalg.lstsq(shares, points[has_label, 1])[0]
            name += ", less a\nfit by element"
        index, energy, force = points[chosen_frames(len(points), chosen)].T
        curves = {f"{name} / {units.energy}": energy * units.per_hartree}
        if np.isfinite(force).any():
            per_force = units.per_hartree / units.per_bohr
            curves[f"largest force / ({units.energy}/{units.length})"] = force * per_force
        figure = Figure(figsize=(6.4, 1.6 + 1.8 * len(curves)), layout="constrained")
        panels = figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0]
        failed = index[np.isnan(energy)]
        for axes, (label, values) in zip(panels, curves.items(), strict=True):
            axes.plot(index, values, ".", markersize=np.clip(100 / len(index) ** 0.5, 1.5, 9))
            whole_height = axes.get_xaxis_transform()
            axes.vlines(failed, 0, 1, "tab:red", transform=whole_height, lw=0.8, label="failed")
            axes.set_ylabel(label)
            axes.ticklabel_format(axis="y", useOffset=False)
        if len(failed):
            panels[0].legend()
        panels[0].set_title(f"{title_of(self.path)}: {counted(len(index), 'frame')}")
        panels[-1].set_xlabel("frame")
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        return figure

    def frame_count(self) -> int:
        return sum(answer.converged for answer in self.answers())

    def frames(self, numbers: range, file: ExportFile) -> Iterator[Atoms]:
        labelled = (answer for answer in self.answers() if answer.converged)
        chosen = (answer for number, answer in enumerate(labelled) if number in numbers)
        return map(_labelled, chosen if numbers.step > 0 else reversed(list(chosen)))

    def doubt(self) -> str | None:
        facts = super().facts()
        parts = ["is unfinished"] if "updated" in facts else []
        if failed := facts["failed"]:
            parts.append(f"has {counted(failed, 'failed frame')}, which the file leaves out")
        return ", and ".join(parts) or None


def _point(answer: Answer) -> tuple[int, float, float]:
    """A frame's number, its energy per atom and its largest force, or NaN where it has none."""
    force = np.nan if answer.forces is None else np.linalg.norm(answer.forces, axis=1).max()
    return answer.index, answer.energy / max(1, len(answer.numbers)), force


def _element_shares(answers: list[Answer]) -> Array:
    """The fraction of each frame's atoms by atomic number."""
    counts = [np.bincount(a.numbers, minlength=len(chemical_symbols)) for a in answers]
    return np.array([count / count.sum() for count in counts])


def _labelled(answer: Answer) -> Atoms:
    """A converged frame with its results, its charge and the source's own keys."""
    atoms, kept = atoms_of(answer), answer.measured["info"].items()
    atoms.info = {key: np.array(value) if isinstance(value, list) else value for key, value in kept}
    charge = int(answer.charge) if answer.charge % 1 == 0 else answer.charge
    atoms.info |= {"batch_frame": answer.index, "charge": charge}
    return atoms
