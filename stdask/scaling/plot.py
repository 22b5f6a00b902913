"""The picture of a series: its time, where the time goes, and its memory."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from stdask.scaling.dataset import abscissa, power_law, usable
from stdask.scaling.request import SeriesKind

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_BLUE, _RED, _GREY = "#0072B2", "#D55E00", "#777777"
_PHASES = {
    "density": ("density", _BLUE),
    "halo": ("halo", "#56B4E9"),
    "poisson": ("Poisson", "#009E73"),
    "mixing": ("mixing", "#F0E442"),
    "setup": ("set-up", "#E69F00"),
    "io": ("I/O", "#CC79A7"),
    "other": ("other", "#BBBBBB"),
}


def draw(series: xr.Dataset) -> Figure:
    """Draw the converged points, of which there must be one. The title counts the others."""
    data = series.isel(point=usable(series).values)
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    main, phases, memory = figure.subplots(1, 3)
    if data.attrs["kind"] == SeriesKind.STRONG:
        _speedup(main, data)
    else:
        _wall_time(main, data)
    _phases(phases, data)
    _memory(memory, data)
    for axes in (main, phases, memory):
        axes.set_xlabel(str(abscissa(data).name))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", color="#E5E5E5")
        axes.set_axisbelow(True)
    figure.suptitle(_title(data, series.sizes["point"] - data.sizes["point"]), fontsize=11)
    return figure


def _wall_time(axes: Axes, data: xr.Dataset) -> None:
    x, seconds = abscissa(data).values, data["wall_time"].values
    law, growing = power_law(data, data["wall_time"]), data.attrs["kind"] == SeriesKind.SIZE
    axes.plot(x, seconds, "o", color=_BLUE, label="whole process", zorder=3)
    if np.isfinite(law.exponent):
        axes.plot(x, law(x), color=_BLUE, linewidth=1, label=f"fit, exponent {law}")
    if growing:
        axes.plot(x, seconds[-1] * x / x[-1], "--", color=_GREY, linewidth=1, label="linear")
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.plot(x, np.full(len(x), seconds[0]), "--", color=_GREY, linewidth=1, label="ideal")
        axes.set_ylim(0, 1.2 * seconds.max())
        _label_efficiency(axes, data, seconds)
    _logarithmic_x(axes, x)
    axes.set(ylabel="wall time / s", title="Time" if growing else "Time and efficiency")
    axes.legend(frameon=False, loc="upper left" if growing else "lower right")


def _speedup(axes: Axes, data: xr.Dataset) -> None:
    cores, speedup = data["cores"].values, data["speedup"].values
    axes.plot(cores, speedup, "o-", color=_BLUE, linewidth=1, label="whole process", zorder=3)
    axes.plot(cores, cores / cores[0], "--", color=_GREY, linewidth=1, label="ideal")
    _label_efficiency(axes, data, speedup)
    _logarithmic_x(axes, cores)
    axes.set_yscale("log", base=2)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.margins(y=0.12)
    axes.set(ylabel="speed-up", title="Speed-up and efficiency")
    axes.legend(frameon=False, loc="upper left")


def _phases(axes: Axes, data: xr.Dataset) -> None:
    """Stack each phase's core time per grid point, which ideal scaling keeps constant."""
    cost = 1e6 * data["phase_time"] * data["cores"] / data["grid_points"]
    places, top = np.arange(data.sizes["point"]), np.zeros(data.sizes["point"])
    for phase, (label, colour) in _PHASES.items():
        heights = cost.sel(phase=phase).values
        bars = axes.bar(places, heights, 0.7, bottom=top, color=colour, label=label)
        top = top + heights
    axes.bar_label(bars, [f"{n:.0f} it." for n in data["iterations"].values], padding=2, size=9)
    axes.set_xticks(places, _tick_labels(abscissa(data).values))
    axes.set(ylabel="core time per grid point / µs", title="Phases", ylim=(0, 1.1 * top.max()))
    axes.legend(frameon=False, reverse=True, loc="center left", bbox_to_anchor=(1, 0.5))


def _memory(axes: Axes, data: xr.Dataset) -> None:
    x = abscissa(data).values
    peak, moved = data["peak_memory"], data["bytes_moved"] / data["iterations"]
    curves = [("peak of all processes", peak, _BLUE), ("moved per iteration", moved, _RED)]
    for label, size, colour in curves:
        if size.any():
            per_point = (size / data["grid_points"]).values
            axes.plot(x, per_point, "o-", color=colour, linewidth=1, label=label)
            _label(axes, x[-1], per_point[-1], f"{per_point[-1]:,.0f}")
    _logarithmic_x(axes, x)
    axes.set(ylabel="bytes per grid point", title="Memory", ylim=(0, 1.25 * axes.get_ylim()[1]))
    axes.legend(frameon=False, loc="upper right")


def _label_efficiency(axes: Axes, data: xr.Dataset, heights: np.ndarray) -> None:
    points = zip(data["cores"].values, heights, data["efficiency"].values, strict=True)
    for cores, y, share in points:
        _label(axes, cores, y, f"{share:.0%}")


def _label(axes: Axes, x: float, y: float, text: str) -> None:
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.8}
    axes.annotate(
        text, (x, y), (0, 7), textcoords="offset points", ha="center", size=9, bbox=backing
    )


def _logarithmic_x(axes: Axes, x: np.ndarray) -> None:
    axes.set_xscale("log")
    low, high = axes.set_xlim(x.min() / 1.25, x.max() * 1.25)
    ticks = [x.max()]
    for value in np.sort(x)[::-1]:
        if np.log(ticks[-1] / value) > np.log(high / low) / 8:  # Room for its label.
            ticks.append(value)
    axes.set_xticks(ticks, _tick_labels(np.array(ticks)))
    axes.xaxis.set_minor_locator(NullLocator())


def _tick_labels(counts: np.ndarray) -> list[str]:
    def short(count: int) -> str:
        if count >= 1e6:
            return f"{count / 1e6:.3g}M"
        return f"{count / 1e3:.3g}k" if count >= 1e3 and counts.max() >= 1e4 else str(count)

    return [short(count) for count in counts]


def _title(data: xr.Dataset, left_out: int) -> str:
    first, kind = data.isel(point=0), data.attrs["kind"]
    cores, atoms, points = (int(first[name]) for name in ("cores", "atoms", "grid_points"))
    if kind == SeriesKind.SIZE:
        heading = f"Growing size on {cores} core{'s' * (cores > 1)}"
    elif kind == SeriesKind.STRONG:
        heading = f"Strong scaling at {f'{atoms:,} atoms' if atoms else f'{points:,} grid points'}"
    else:
        heading = f"Weak scaling at {atoms / cores:,g} atoms per core"
    processes = "local workers" if data.attrs["launcher"] == "local" else "MPI workers"
    facts = [
        f"copies of {data.attrs['system']}" if atoms else data.attrs["system"],
        data.attrs["method"],
        processes if data["workers"].any() else "threads",
        *np.unique(data["processor"]),
    ]
    missing = f" ({left_out} without a converged run left out)" if left_out else ""
    return f"{heading}{missing}\n{', '.join(facts)}"
