"""The fitted curve and the volumes of an equation of state."""

from typing import TYPE_CHECKING, Any

import numpy as np

from stdask.view.frames import placer
from stdask.view.interface import ExportFile, refuse_frames
from stdask.view.series import SeriesView

if TYPE_CHECKING:
    from ase import Atoms
    from matplotlib.figure import Figure

    from stdask.view.pictures import Units


class EosView(SeriesView):
    """The energy and the pressure against the volume, and the crystal at each volume."""

    label = "frame"

    @property
    def pictures(self) -> tuple[str, ...]:
        return ("curve",)

    def figure(self, picture: str, units: "Units", chosen: slice | None) -> "Figure":
        from stdask.view.pictures import title_of

        refuse_frames(chosen, picture)
        store = self.result()
        doubt = "" if store.attrs["converged"] else ", NOT CONVERGED"
        return _draw_curve(title_of(self.path) + doubt, store)

    def final_frame(self, file: ExportFile) -> "Atoms":
        """The crystal at the fitted volume, for which nothing was computed."""
        store = self.result()
        return placer(store, file)(store["positions"][...], np.array(store.attrs["cell"]))


def _draw_curve(title: str, store: Any) -> "Figure":
    from ase.units import Bohr, GPa, Hartree
    from matplotlib.figure import Figure

    from stdask.job.studies.eos.fit import BirchMurnaghan

    curve = BirchMurnaghan(*(store.attrs[name] for name in BirchMurnaghan._fields))
    count, volumes = store["atomic_numbers"].shape[0], store["frame_volume"][...]
    fine = np.linspace(volumes[0], volumes[-1], 200)
    per_atom, mev, gpa = Bohr**3 / count, 1000 * Hartree / count, Hartree / Bohr**3 / GPa
    energies = (store["frame_energy"][...], curve.energies(fine))
    panels = {"energy / meV per atom": [(values - curve.energy) * mev for values in energies]}
    if "frame_pressure" in store:
        panels["pressure / GPa"] = [store["frame_pressure"][...] * gpa, curve.pressures(fine) * gpa]
    if "frame_absolute_magnetization" in store:
        panels["moment / μB per atom"] = [store["frame_absolute_magnetization"][...] / count]
    figure = Figure(figsize=(6.4, 2.6 + 1.5 * len(panels)), layout="constrained")
    heights = [2, *[1] * (len(panels) - 1)]
    column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (label, (computed, *fitted)) in zip(column, panels.items(), strict=True):
        axes.axvline(curve.volume * per_atom, color="0.85", linewidth=0.8)
        for values in fitted:
            axes.plot(fine * per_atom, values, label="Birch–Murnaghan, fitted to the energies")
        axes.plot(volumes * per_atom, computed, "o", color="black", label="computed")
        axes.set_ylabel(label)
    column[0].set_title(
        f"{title}\n$V_0$ = {curve.volume * per_atom:.3f} Å³ per atom, "
        f"$B$ = {curve.bulk_modulus * gpa:.1f} GPa, $B'$ = {curve.bulk_modulus_derivative:.1f}"
    )
    column[0].legend(frameon=False)
    column[-1].set_xlabel("volume / Å³ per atom")
    return figure
