"""Densities of states and band structures, drawn with μ at zero."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from ase.formula import Formula
from ase.symbols import Symbols
from ase.units import Hartree
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stdask.arrays import Array
from stdask.bases.basis import LETTERS
from stdask.errors import InputError
from stdask.orbitals.dos import DensityOfStates
from stdask.storage.levels import read_dos
from stdask.storage.result import content_of
from stdask.storage.stores import read_whole
from stdask.view.pictures import ANGSTROM, ATOMIC, SUBSCRIPTS, Units, spelt_formula, title_of

# Among atoms, levels deeper than this below μ are semicore shells, and not shown by default.
_DEEPEST = 27 / Hartree
# Among atoms, only peaks this near to μ set the picture's height.
_VALENCE = 11 / Hartree
# The picture begins where the density of states first reaches this share of its highest peak.
_FAINT = 1e-3
# The curve of an element and l is drawn only if it somewhere exceeds this share of the total.
_WEAK = 0.04
_SMOOTH_WIDTH = 0.2 / Hartree
_MOST_ELEMENTS_BY_L = 2
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))
# Matplotlib's own colours, without its grey, which is too like the total. Those of the elements
# would not do: many are grey or brown.
_CURVE_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C9", "C6", "C8", "C5")
_SPIN_COLOURS, _GAP_COLOUR = ("#1f4e9c", "#c8372d"), "#f3e7b3"


@dataclass(frozen=True, eq=False)
class LabelledSpectrum:
    """A density of states, with the μ, element symbols, units and title of its picture."""

    dos: DensityOfStates
    mu: float
    elements: list[str]
    units: Units
    title: str

    def broadened(self, width: float) -> "LabelledSpectrum":
        """A copy convolved with exp(−ε²/width²), where `width` is in the picture's unit."""
        from scipy.ndimage import gaussian_filter1d

        dos = self.dos
        step = (dos.levels[1] - dos.levels[0]) * self.units.per_hartree
        if not 0 < width < step * len(dos.levels) / 4:
            raise InputError("--broaden: must be above zero, and small against the levels' range")
        blurred = partial(gaussian_filter1d, sigma=width / step / 2**0.5, mode="nearest")
        projected = None if dos.projected is None else blurred(dos.projected)
        return replace(self, dos=DensityOfStates(dos.levels, blurred(dos.total), projected))

    def smoothed(self) -> "LabelledSpectrum":
        """A copy whose lines are at least 0.2 eV wide, to hide the k-points. Models stay sharp."""
        if not self.elements or self.dos.line_width >= _SMOOTH_WIDTH:
            return self
        lacking = (_SMOOTH_WIDTH**2 - self.dos.line_width**2) ** 0.5
        return self.broadened(lacking * self.units.per_hartree)

    @property
    def energies(self) -> Array:
        return (self.dos.levels - self.mu) * self.units.per_hartree

    def default_window(self) -> tuple[float, float]:
        excess, total = self.dos.levels - self.mu, self.dos.total.sum(axis=0)
        first = int(np.searchsorted(excess, -_DEEPEST)) if self.elements else 0
        first += int(np.argmax(total[first:] > _FAINT * total[first:].max()))
        low, high = self.energies[first], self.energies[-1]
        return low - 0.02 * (high - low), high

    def curves(self, shown: Array) -> Iterator[tuple[str, Array, dict[str, Any]]]:
        """Yield (label, values by spin, style) for each element, or for each l if they are few."""
        if (projected := self.dos.projected) is None:
            return
        colours = cycle(_CURVE_COLOURS)
        for symbol, by_l in zip(self.elements, projected.swapaxes(0, 1), strict=True):
            if len(self.elements) > _MOST_ELEMENTS_BY_L:
                yield symbol, by_l.sum(axis=1), {"color": next(colours)}
                continue
            for degree, values in enumerate(by_l.swapaxes(0, 1)):
                if (values > _WEAK * self.dos.total)[:, shown].any():
                    style = {"color": next(colours), "linestyle": _DASHES[degree]}
                    yield f"{symbol} {LETTERS[degree]}", values, style


def stored_spectrum(
    path: Path, store: Any, in_hartree: bool, remark: Callable[[str], None]
) -> LabelledSpectrum:
    """The spectrum of a result, or of its bands or dos. A model's is never converted to eV."""
    facts, elements, title = store.attrs, [], title_of(path)
    if content_of(facts) == "orbitals":
        raise InputError(f"{path}: holds orbitals; the density of states is in their result")
    formula = facts.get("formula")
    if "atomic_numbers" in store:
        formula = Symbols(store["atomic_numbers"][...]).get_chemical_formula()
    if formula:
        elements = sorted(Formula(formula).count(), key=chemical_symbols.index)
        title = spelt_formula(formula)
    dos = read_dos(store) or _computed_dos(store, remark)
    if "cuts" in facts and max(facts["fragments"]) > 1:
        remark("Ripples finer than about 1 eV come from the boxes; `stdask dos` averages them out.")
    units = ATOMIC if in_hartree or not elements else ANGSTROM
    doubt = "" if facts["converged"] else ", NOT CONVERGED"
    return LabelledSpectrum(dos, facts["mu"], elements, units, title + doubt)


def _computed_dos(store: Any, remark: Callable[[str], None]) -> DensityOfStates:
    from stdask.job.fixed_potential import FixedPotential
    from stdask.job.stored import StoredResult
    from stdask.parallel.executor import Threads

    fixed = FixedPotential.of_result(StoredResult.of(store), Threads())
    remark("The result holds no density of states, so one pass is made in its potential.")
    return fixed.levels(thrifty=True).dos


def draw_dos(spectrum: LabelledSpectrum, window: tuple[float, float] | None) -> Figure:
    figure = Figure(figsize=(7.2, 4), layout="constrained")
    axes = figure.subplots()
    _add_dos(axes, spectrum, window or spectrum.default_window(), upright=False)
    axes.set(xlabel=f"ε − μ / {spectrum.units.energy}", title=spectrum.title)
    _add_legend(figure)
    return figure


def draw_bands(
    store: Any, spectrum: LabelledSpectrum, window: tuple[float, float] | None
) -> Figure:
    """Draw a stored band structure, with the density of states beside it."""
    facts, units, window = store.attrs, spectrum.units, window or spectrum.default_window()
    distances = read_whole(store["distance"])
    energies = (read_whole(store["eigenvalues"]) - spectrum.mu) * units.per_hartree
    figure = Figure(figsize=(8.8, 4.6), layout="constrained")
    axes, beside = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
    jumps = [0, *np.flatnonzero(np.diff(distances) == 0) + 1, len(distances)]
    for spin, levels in enumerate(energies):
        for start, stop in pairwise(jumps):
            style = {"color": _SPIN_COLOURS[spin], "linewidth": 1.2, "linestyle": _DASHES[spin]}
            lines = axes.plot(distances[start:stop], levels[start:stop], **style)
        if len(energies) == 2:
            lines[0].set_label(("spin up", "spin down")[spin])

    mark_special_points(axes, facts["labels"], distances)
    axes.axhline(0, color="0.3", linewidth=0.7, linestyle=":")
    axes.set(ylabel=f"ε − μ / {units.energy}", title=spectrum.title)
    if facts.get("band_gap"):
        _mark_gap(axes, facts, distances, energies, units)
    _add_dos(beside, spectrum, window, upright=True)
    _add_legend(figure)
    return figure


def mark_special_points(axes: Axes, labels: list[tuple[int, str]], distances: Array) -> None:
    """Lay a path along the x axis. Each label has the index of a point, and its name."""
    ticks = {
        place: "|".join(dict.fromkeys(_spelt(name) for _, name in same))
        for place, same in groupby(labels, lambda label: distances[label[0]])
    }
    axes.set_xticks([*ticks], [*ticks.values()])
    axes.grid(axis="x", color="0.8", linewidth=0.7)
    axes.set(xlim=(0, distances[-1]))


def _mark_gap(axes: Axes, facts: Any, distances: Array, energies: Array, units: Units) -> None:
    gap = facts["band_gap"] * units.per_hartree
    valence = (facts["valence_edge"] - facts["mu"]) * units.per_hartree
    label = f"gap {gap:.2f} eV" if units.energy == "eV" else f"gap {gap:.4g} {units.energy}"
    axes.axhspan(valence, valence + gap, color=_GAP_COLOUR, linewidth=0, label=label)
    for edge in (valence, valence + gap):  # A dot marks each edge that lies on the path.
        on_edge = (np.abs(energies - edge) < 1e-3 * gap).any(axis=(0, 2))
        if on_edge.any():
            style: dict[str, Any] = {"color": "black", "markersize": 4.5, "clip_on": False}
            axes.plot(distances[on_edge.argmax()], edge, "o", **style)


def _add_dos(
    axes: Axes, spectrum: LabelledSpectrum, window: tuple[float, float], upright: bool
) -> None:
    """Draw the density of states, with spin down mirrored. If `upright`, energy runs upwards."""
    energies, units, spins = spectrum.energies, spectrum.units, len(spectrum.dos.total)
    if not (shown := (window[0] <= energies) & (energies <= window[1])).any():
        ends = f"{energies[0]:.3g} to {energies[-1]:.3g} {units.energy}"
        raise InputError(f"--window: the levels go from {ends}")
    signs = np.array([1, -1])[:spins, None] / units.per_hartree
    total, fill = signs * spectrum.dos.total, axes.fill_betweenx if upright else axes.fill_between
    for row in total:
        fill(energies, row, color="0.88", linewidth=0)
    plain: dict[str, Any] = {"color": "black", "linewidth": 0.7}
    for label, values, style in [("total", spectrum.dos.total, plain), *spectrum.curves(shown)]:
        pair = ((signs * values).T, energies) if upright else (energies, (signs * values).T)
        axes.plot(*pair, **{"linewidth": 1.3, **style})[0].set_label(label)
    (axes.axhline if upright else axes.axvline)(0, color="0.3", linewidth=0.7, linestyle=":")

    # The peak of a deep, flat band may leave the picture.
    near = shown & (np.abs(energies) < _VALENCE * units.per_hartree)
    height = 1.08 * np.abs(total[:, near if spectrum.elements and near.any() else shown]).max()
    limits, name = (-height * (spins - 1), height or 1), f"states / {units.energy}"
    if upright:
        axes.set(ylim=window, xlim=limits, xlabel=name)
    else:
        axes.set(xlim=window, ylim=limits, ylabel=name)
    if spins == 2:
        places = ((0.9, 0.95), (0.05, 0.95)) if upright else ((0.96, 0.92), (0.96, 0.04))
        for place, arrow in zip(places, "↑↓", strict=True):
            axes.text(*place, arrow, transform=axes.transAxes, fontsize="large")


def _add_legend(figure: Figure) -> None:
    """Put a legend beside the axes, where it hides no curve, if there are several labels."""
    if sum(len(axes.get_legend_handles_labels()[0]) for axes in figure.axes) > 1:
        figure.legend(loc="outside right center", frameon=False)


def _spelt(label: str) -> str:
    return label.replace("G", "Γ").translate(SUBSCRIPTS)
