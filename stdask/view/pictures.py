"""Planes, curves and the convergence, drawn with their units and atoms."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from ase.data.colors import jmol_colors
from ase.formula import Formula
from ase.units import Bohr, GPa, Hartree
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stdask.view.profiles import Curve, Plane
from stdask.view.stored import StoredField

POWERS = {1: "⁻¹", 2: "⁻²", 3: "⁻³", 0.5: "$^{-1/2}$", 1.5: "$^{-3/2}$"}
_MOST_TICKS = 2000
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


@dataclass(frozen=True)
class Units:
    """The units of a picture: their names, and the factors from atomic units."""

    length: str
    per_bohr: float
    energy: str
    per_hartree: float


ATOMIC = Units("bohr", 1.0, "hartree", 1.0)
ANGSTROM = Units("Å", Bohr, "eV", Hartree)


def title_of(path: Path) -> str:
    """The file's name for a title, with dollar signs escaped and undecodable bytes replaced."""
    return os.fsencode(path.name).decode(errors="replace").replace("$", r"\$")


def draw_plane(stored: StoredField, plane: Plane, normal: str | None, units: Units) -> Figure:
    x, y = plane.x * units.per_bohr, plane.y * units.per_bohr
    figure = Figure(figsize=(6.4, np.clip(4.6 * np.ptp(y) / np.ptp(x), 1.6, 7) + 0.9))
    axes = _axes(figure, stored)
    label, scale = _quantity(stored, units)
    signed = stored.subtrahend or stored.name.startswith("spin") or stored.is_orbital
    colours = {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {"cmap": "magma"}
    mesh = axes.pcolormesh(
        x, y, plane.values * scale, shading="gouraud", rasterized=True, **colours
    )
    figure.colorbar(mesh, label=label)
    axes.set(aspect="equal", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))

    size = np.clip(2500 / (len(plane.atoms) + 1), 0.5, 30)
    for number in np.unique(plane.atoms[:, 2]).astype(int):
        across, up = plane.atoms[plane.atoms[:, 2] == number, :2].T * units.per_bohr
        style = {"color": jmol_colors[number], "edgecolors": "black", "linewidths": size / 50}
        axes.scatter(across, up, s=size, label=chemical_symbols[number], **style)
    if len(plane.atoms):
        axes.legend(loc="upper right", markerscale=(30 / size) ** 0.5, handletextpad=0)

    first, second = (name for name in "xyz"[: stored.grid.dimension] if name != normal)
    height = f"{round(plane.height * units.per_bohr, 2) + 0.0:g} {units.length}"
    if np.abs(stored.grid.cell - np.diag(np.diag(stored.grid.cell))).max() < 1e-9:
        names, where = (first, second), f"{normal} = {height}"
    else:
        a, b = ("abc"["xyz".index(name)] for name in (first, second))
        names, where = (f"along {a}", f"across {a}"), f"the {a}{b} plane at a height of {height}"
    axes.set(xlabel=f"{names[0]} / {units.length}", ylabel=f"{names[1]} / {units.length}")
    if normal:
        axes.set_title(f"{axes.get_title()}\n{where}")
    return figure


def draw_curve(stored: StoredField, curve: Curve, abscissa: str, units: Units) -> Figure:
    figure = Figure(figsize=(6.4, 4))
    axes = _axes(figure, stored)
    label, scale = _quantity(stored, units)
    if curve.values.min() < 0 < curve.values.max():
        axes.axhline(0, color="0.8", linewidth=0.8)
    axes.plot(curve.distances * units.per_bohr, curve.values * scale)
    if 0 < len(atoms := np.unique(curve.atoms.round(2))) <= _MOST_TICKS:
        x, y, floor = atoms * units.per_bohr, np.full(len(atoms), 0.02), axes.get_xaxis_transform()
        axes.plot(x, y, "|", markersize=9, color="0.3", transform=floor, label="atoms")
        axes.legend(frameon=False)
    axes.set(xlabel=f"{abscissa} / {units.length}", ylabel=label)
    axes.margins(x=0.01, y=0.08)
    return figure


def draw_convergence(name: str, history: Sequence[Mapping[str, float]], units: Units) -> Figure:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    iterations = np.arange(1, len(history) + 1)
    changes = np.abs(np.diff([step["energy"] for step in history])) * units.per_hartree
    residuals = np.array([step["residual"] for step in history])
    panels = (
        (left, iterations, residuals, "residual, ∫|n_out − n_in| / N"),
        (right, iterations[1:], changes, f"change of the energy / {units.energy}"),
    )
    for axes, x, y, label in panels:
        axes.semilogy(x[y > 0], y[y > 0], "o-")
        axes.set(xlabel="iteration", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(color="0.9")
    figure.suptitle(name)
    return figure


def draw_steps(
    name: str, steps: Sequence[Mapping[str, float]], limits: Mapping[str, Any] | None, units: Units
) -> Figure:
    """Draw a relaxation's energy, force and stress by step. `limits` is its [relax] table."""
    column = {key: np.array([step[key] for step in steps]) for key in steps[0]}
    per_force, force_unit = units.per_hartree / units.per_bohr, f"{units.energy}/{units.length}"
    panels = [("max_force", per_force, f"largest force / {force_unit}")]
    if limits["cell"] if limits else column["max_stress"].any():
        panels += [("max_stress", Hartree / Bohr**3 / GPa, "largest stress / GPa")]
    figure = Figure(figsize=(3.7 * (1 + len(panels)), 3.6), layout="constrained")
    first, *others = figure.subplots(1, 1 + len(panels), sharex=True)
    first.plot((column["energy"] - column["energy"][0]) * units.per_hartree, "o-")
    first.set_ylabel(f"change of the energy / {units.energy}")
    for axes, (key, scale, label) in zip(others, panels, strict=True):
        # A value that symmetry makes zero would stretch the axis over ten decades.
        floor = limits[key] / 100 if limits else 1e-10
        axes.semilogy(np.maximum(column[key], floor) * scale, "o-")
        axes.set_ylabel(label)
        if limits:
            axes.axhline(limits[key] * scale, color="0.4", linestyle="--", label=key)
            axes.legend(frameon=False)
    for axes in (first, *others):
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(color="0.9")
    figure.suptitle(name)
    return figure


def _axes(figure: Figure, stored: StoredField) -> Axes:
    figure.set_layout_engine("compressed")
    axes = figure.subplots()
    fields = filter(None, (stored, stored.subtrahend))
    names = (f"{title_of(field.path)} ({field.store.attrs['method']})" for field in fields)
    doubt = "" if stored.store.attrs["converged"] else ", NOT CONVERGED"
    title = _level_title(stored) if stored.level and not stored.subtrahend else " − ".join(names)
    axes.set_title(title + doubt)
    return axes


def _level_title(stored: StoredField) -> str:
    facts, level = stored.store.attrs, stored.level
    units = ANGSTROM if "formula" in facts else ATOMIC
    excess = (np.array(level.get("window") or [level["energy"]]) - facts["mu"]) * units.per_hartree
    energies = " to ".join(f"{end:+.{2 if units is ANGSTROM else 4}f}" for end in excess)
    name = stored.name.removesuffix("_imaginary").upper()
    system = spelt_formula(facts["formula"]) if "formula" in facts else "the model"
    return f"{name} of {system}, {energies} {units.energy} from μ".replace("-", "−")


def spelt_formula(formula: str) -> str:
    """A chemical formula with its metals first, and its counts as subscripts."""
    return Formula(formula).format("metal").translate(SUBSCRIPTS)


def _quantity(stored: StoredField, units: Units) -> tuple[str, float]:
    name = stored.name.replace("_", " ")
    if stored.is_orbital:
        is_complex = f"{stored.name}_imaginary" in stored.store
        name = "Im ψ" if name.endswith("imaginary") else "Re ψ" if is_complex else "ψ"
    elif stored.level:
        name = "states"
    name += " difference" if stored.subtrahend else ""
    if power := stored.volume_power * stored.grid.dimension:
        return f"{name} / {units.length}{POWERS[power]}", units.per_bohr**-power
    return f"{name} / {units.energy}", units.per_hartree
