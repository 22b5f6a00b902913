"""Phonon bands, their density of states, a molecule's modes, and thermal properties."""

from itertools import pairwise
from typing import Any

import numpy as np
from ase.symbols import Symbols
from ase.units import Hartree
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stdask.view.phonon_units import THZ, WAVE_NUMBER, per_cell
from stdask.view.pictures import spelt_formula
from stdask.view.spectra import mark_special_points

_BLUE, _RED, _IMAGINARY_COLOUR = "#1f4e9c", "#c8372d", "#fbe9e7"
# The lines of a molecule's spectrum have this half width, in 1/cm.
_HALF_WIDTH = 10.0
# Up to this many distinct modes of a molecule are labelled with their wave numbers.
_MOST_LABELS = 12


def draw_bands(store: Any) -> Figure:
    distances, frequencies = store["distance"][...], store["frequencies"][...] * THZ.per_hartree
    figure = _figure(store, (8.8, 4.6))
    axes, beside = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
    ends = [0, *np.flatnonzero(np.diff(distances) == 0) + 1, len(distances)]
    for start, stop in pairwise(ends):
        axes.plot(distances[start:stop], frequencies[start:stop], color=_BLUE, linewidth=1.2)
    mark_special_points(axes, store.attrs["labels"], distances)
    levels = store["frequency"][...] * THZ.per_hartree
    dos = store["phonon_dos"][...] / THZ.per_hartree
    beside.fill_betweenx(levels, dos, facecolor="0.88", edgecolor="black", linewidth=0.7)
    beside.set(xlim=(0, None), xlabel="modes / THz")
    lowest = 1.1 * store.attrs["imaginary_frequency"] * THZ.per_hartree
    axes.set(ylim=(lowest, 1.04 * max(levels[-1], frequencies.max())), ylabel="frequency / THz")
    if lowest:
        axes.axhspan(lowest, 0, color=_IMAGINARY_COLOUR, linewidth=0)
    return figure


def draw_modes(store: Any) -> Figure:
    """A molecule's modes as lines of equal strength, which is not their intensity in a spectrum."""
    frequencies = store["frequencies"][0]
    modes = frequencies[frequencies != 0] * WAVE_NUMBER.per_hartree
    levels = np.arange(min(1.2 * modes[0], 0), max(1.08 * modes[-1], 100), _HALF_WIDTH / 5)
    curve = sum(1 / (1 + ((levels - mode) / _HALF_WIDTH) ** 2) for mode in modes)
    figure = _figure(store, (7.2, 3.4))
    axes = figure.subplots()
    axes.fill_between(levels, curve, facecolor="0.88", edgecolor=_BLUE, linewidth=1)
    axes.set(xlim=levels[[0, -1]], ylim=(0, 1.3 * np.max(curve)))
    axes.set(xlabel="wave number / cm⁻¹", ylabel="modes")
    if levels[0] < 0:
        axes.axvspan(levels[0], 0, color=_IMAGINARY_COLOUR, linewidth=0, zorder=0)
    if len(distinct := modes[np.diff(modes, prepend=-np.inf) > 1]) <= _MOST_LABELS:
        _label_peaks(axes, distinct, np.interp(distinct, levels, curve))
    return figure


def draw_thermal(store: Any) -> Figure:
    figure, temperatures = _figure(store, (8.8, 3.8)), store["temperature"][...]
    left, right = figure.subplots(1, 2, sharex=True)
    cell = per_cell(store.attrs)
    left.plot(temperatures, store["free_energy"][...] * Hartree, color=_BLUE)
    left.set(xlim=(0, temperatures[-1]), ylabel=f"vibrational free energy / eV{cell}")
    right.plot(temperatures, store["entropy"][...], color=_BLUE, label="entropy")
    right.plot(temperatures, store["heat_capacity"][...], "--", color=_RED, label="heat capacity")
    right.set(ylim=(0, None), ylabel=f"$k_B${cell}")
    right.legend(frameon=False)
    for axes in (left, right):
        axes.set(xlabel="temperature / K")
    return figure


DRAWINGS = {"bands": draw_bands, "modes": draw_modes, "thermal": draw_thermal}


def _figure(store: Any, size: tuple[float, float]) -> Figure:
    """An empty figure, whose title says what the phonons lack."""
    facts, symbols = store.attrs, Symbols(store["atomic_numbers"][...])
    parts = [spelt_formula(symbols.get_chemical_formula(empirical=facts["primitive"]))]
    if facts["lo_to_splitting"] == "lacking":
        parts += ["WITHOUT LO–TO SPLITTING"]
    if facts["imaginary_frequency"]:
        parts += ["WITH IMAGINARY MODES (negative, and not in thermal properties)"]
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(", ".join(parts), wrap=True)
    return figure


def _label_peaks(axes: Axes, modes: Any, heights: Any) -> None:
    for mode, height in zip(modes, heights, strict=True):
        text = f" {abs(mode):.0f}{'i' if mode < 0 else ''}"
        axes.text(mode, height, text, rotation=90, ha="center", va="bottom", fontsize="small")
