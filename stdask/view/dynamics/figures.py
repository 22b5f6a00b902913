"""The pictures of a trajectory, in the units of the literature: ps, Å, meV and K."""

import numpy as np
from ase.units import Bohr, GPa, Hartree, kB
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.system.structure import FEMTOSECOND
from stdask.view.dynamics.diffusion import MeanSquares, without_dilation
from stdask.view.dynamics.pairs import pair_distribution, shortest_period
from stdask.view.dynamics.trajectory import StoredTrajectory, thinned
from stdask.view.step_columns import step_values

_PICOSECOND = 1000 * FEMTOSECOND
_CM2_PER_SECOND = 1e-4 * Bohr**2 * _PICOSECOND  # one atomic unit, since 1 Å²/ps is 1e-4 cm²/s
# In bohr: g(r) ends before an atom's own image, but within these bounds, and has shells this wide.
_LEAST_REACH, _MOST_REACH, _SHELL = 5 / Bohr, 8 / Bohr, 0.04 / Bohr
# Frames are thinned evenly to this many, and further to hold this many atoms in all. For g(r) that
# bounds the time, and for displacements the memory.
_MOST_FRAMES, _PAIR_ATOMS, _PATH_ATOMS = 1000, 200_000, 4_000_000
_LEAST_PATH_FRAMES = 30


def draw_energy(name: str, trajectory: StoredTrajectory, rows: range) -> Figure:
    """Draw the conserved energy and the temperature, and more of a barostat or hot matter."""
    md, times = trajectory.settings, trajectory.column("time", rows) / _PICOSECOND
    changes, kelvin = trajectory.energy_changes(rows), Hartree / kB
    aim = None if md["ensemble"] == "nve" else md["temperature"] * kelvin
    panels = [
        ("conserved energy / (meV/atom)", 1e3 * Hartree * changes, None),
        ("temperature / K", trajectory.column("temperature", rows) * kelvin, aim),
    ]
    gpa, atoms = Hartree / Bohr**3 / GPa, len(trajectory.masses)
    if trajectory.has_barostat:
        panels += [
            ("pressure / GPa", trajectory.pressures(rows) * gpa, md["pressure"] * gpa),
            ("volume / (Å³/atom)", trajectory.volumes(rows) * Bohr**3 / atoms, None),
        ]
    elif trajectory.has_pressure and trajectory.has_internal_energy:
        panels += [
            ("pressure / GPa", trajectory.pressures(rows) * gpa, None),
            ("internal energy / (eV/atom)", trajectory.internal_energies(rows) * Hartree, None),
        ]
    figure = Figure(figsize=(8.4, 0.6 + 1.4 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels) // 2, 2, sharex=True, squeeze=False)
    for axes, (label, values, target) in zip(grid.flat, panels, strict=True):
        axes.plot(times, values, "-" if len(rows) > 30 else ".-", linewidth=1)
        if target is not None:
            axes.axhline(target, color="0.4", linestyle="--", linewidth=1)
        axes.set_ylabel(label)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(color="0.9")
    for axes in grid[-1]:
        axes.set_xlabel("time / ps")
        axes.locator_params(axis="x", nbins=5)
    if len(rows) > 1:
        drift = 1e3 * Hartree * _PICOSECOND * trajectory.drift(rows)
        size = f"{drift:+,.0f}" if abs(drift) >= 10 else f"{drift:+.2g}"
        grid[0, 0].set_title(f"drift {size} meV/atom/ps".replace("-", "−"), fontsize="medium")
    figure.suptitle(f"{name}, {md['ensemble'].upper()}")
    return figure


def draw_rdf(name: str, trajectory: StoredTrajectory, rows: range) -> Figure:
    store, pbc = trajectory.store, trajectory.pbc
    rows = thinned(rows, max(1, min(_MOST_FRAMES, _PAIR_ATOMS // len(trajectory.masses))))
    period = shortest_period(trajectory.column("cell", rows[-1:])[0], pbc)
    edges = np.arange(0, np.clip(0.9 * period, _LEAST_REACH, _MOST_REACH), _SHELL)
    columns = (step_values(store, key, rows) for key in ("positions", "cell"))
    found = pair_distribution(zip(*columns, strict=True), pbc, trajectory.elements, edges)
    figure, axes = _single_axes(name, trajectory, rows)
    for pair, values in found.values.items():
        if values.any():
            values = values if pbc.all() else values / Bohr
            axes.plot(found.radii * Bohr, values, label="–".join(pair))
    if period / 2 < edges[-1]:
        beyond = (period / 2 * Bohr, edges[-1] * Bohr)
        axes.axvspan(*beyond, color="0.94", label="beyond half the cell", zorder=0)
    if pbc.all():
        axes.axhline(1, color="0.6", linewidth=0.8)
    quantity = "g(r)" if pbc.all() else "neighbours per atom and Å"
    axes.set(xlabel="r / Å", ylabel=quantity, xlim=(0, edges[-1] * Bohr), ylim=(0, None))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(framealpha=1)
    return figure


def draw_msd(name: str, trajectory: StoredTrajectory, rows: range) -> Figure:
    if len(rows) < 2:
        raise InputError("a displacement needs two stored steps or more")
    most = max(_LEAST_PATH_FRAMES, min(_MOST_FRAMES, _PATH_ATOMS // len(trajectory.masses)))
    rows = thinned(rows, most)
    interval = np.diff(trajectory.column("time", rows[:2])).item()
    # Times beyond half the trajectory have too few origins to be shown.
    times = interval * np.arange(len(rows) // 2 + 1) / _PICOSECOND
    figure, axes = _single_axes(name, trajectory, rows)
    for symbol, found in displacements(trajectory, rows, interval).items():
        squares = found.squares[: len(times)] * Bohr**2
        [line] = axes.plot(times, squares, label=symbol + _diffusion_text(found, trajectory.pbc))
        if found.coefficient and trajectory.pbc.any():
            part = times[found.fitted], squares[found.fitted]
            axes.plot(*part, color=line.get_color(), linewidth=5, alpha=0.3)
    along = "\nalong the periodic axes" if trajectory.pbc.any() != trajectory.pbc.all() else ""
    axes.set(xlabel="time / ps", ylabel=f"mean square displacement / Å²{along}")
    axes.set(xlim=(0, times[-1]), ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def displacements(
    trajectory: StoredTrajectory, rows: range, interval: float
) -> dict[str, MeanSquares]:
    """By element, the displacement of the atoms that are not fixed."""
    store, pbc, paths = trajectory.store, trajectory.pbc, trajectory.column("positions", rows)
    if trajectory.has_barostat:
        paths = without_dilation(paths, trajectory.column("cell", rows))
    fixed = store["fixed"][...] if "fixed" in store else np.zeros(paths.shape[1:], bool)
    if not fixed.any():  # A drift of the whole is no diffusion.
        paths -= np.average(paths, axis=1, weights=trajectory.masses)[:, None]
    if pbc.any() and not pbc.all():
        paths = paths @ np.linalg.qr(trajectory.column("cell", rows[:1])[0][pbc].T).Q
    free = {
        symbol: atoms[~fixed[atoms].all(axis=1)] for symbol, atoms in trajectory.elements.items()
    }
    return {
        symbol: MeanSquares.of(paths[:, atoms], interval)
        for symbol, atoms in free.items()
        if len(atoms)
    }


def _diffusion_text(found: MeanSquares, pbc: Array) -> str:
    if not pbc.any():
        return ""
    if found.coefficient is None:
        return ": no diffusion within this time"
    power = int(np.floor(np.log10(found.coefficient * _CM2_PER_SECOND)))
    scale = _CM2_PER_SECOND / 10.0**power
    value = f"{found.coefficient * scale:.1f}"
    if found.error is not None:
        value = f"({value} ± {max(found.error * scale, 0.1):.1f})"
    return f": D = {value} × 10$^{{{power}}}$ cm²/s"


def _single_axes(name: str, trajectory: StoredTrajectory, rows: range) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.6, 3.8), layout="constrained")
    axes = figure.subplots()
    first, last = trajectory.column("time", rows)[[0, -1]] / _PICOSECOND
    axes.set_title(f"{name}, from {first:.3g} to {last:.3g} ps")
    return figure, axes
