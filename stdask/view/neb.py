"""The profile and the images of a path."""

from typing import TYPE_CHECKING

import numpy as np

from stdask.errors import InputError
from stdask.storage.progress import read_progress
from stdask.view.interface import refuse_frames
from stdask.view.series import SeriesView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from stdask.job.studies.neb.band import Band
    from stdask.view.pictures import Units


class NebView(SeriesView):
    """The energy along the path, also while the band descends, and the finished images."""

    label = "image"

    @property
    def pictures(self) -> tuple[str, ...]:
        return ("profile",)

    def figure(self, picture: str, units: "Units", chosen: slice | None) -> "Figure":
        from stdask.view.pictures import title_of

        refuse_frames(chosen, picture)
        doubt = "" if self.facts()["converged"] else ", NOT CONVERGED"
        return _draw_profile(title_of(self.path) + doubt, self._band())

    def _band(self) -> "Band":
        from stdask.job.studies.neb.band import Band

        if not read_progress(self.path):
            store = self.result()
            return Band(
                *(store[f"image_{name}"][...] for name in ("positions", "energy", "forces"))
            )
        latest = {answer.lane or 0: answer for answer in self.answers()}
        if len(latest) < 3 or max(latest) >= len(latest):
            raise InputError(f"{self.path}: not every image has been solved yet")
        return Band.of([latest[lane] for lane in sorted(latest)])


def _draw_profile(title: str, band: "Band") -> "Figure":
    from ase.units import Bohr, Hartree
    from matplotlib.figure import Figure

    profile = band.profile
    distances, energies = np.array(profile.path) * Bohr, profile.energies * Hartree
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.axhline(0, color="0.85", linewidth=0.8)
    spline = (profile.fit_path * Bohr, profile.fit_energies * Hartree)
    axes.plot(*spline, label="spline, with the forces as slopes")
    axes.plot(distances, energies, "o", color="black", label="images")
    barriers = f"barrier {energies.max():.3f} eV, and back {energies.max() - energies[-1]:.3f} eV"
    axes.set(title=f"{title}\n{barriers}", xlabel="distance along the path / Å")
    axes.set(ylabel="energy / eV")
    axes.legend(frameon=False)
    return figure
