"""The printed rows on a trajectory, from the facts of its view."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ase.units import Bohr, Hartree, kB

from stdask.cli.relax_rows import in_ev_per_angstrom, in_gpa
from stdask.cli.rows import method_row, process_row, version_rows
from stdask.cli.terminal import Rows
from stdask.system.structure import FEMTOSECOND
from stdask.words import counted, duration


def in_kelvin(energy: float) -> float:
    return energy * Hartree / kB


def in_ps(time: float) -> float:
    return time / FEMTOSECOND / 1000


def info_rows(facts: dict[str, Any], path: Path) -> Rows:
    rows = [("state", _state(facts))]
    rows += [process_row(facts)] if "pid" in facts else []
    if "last_step" in facts:
        rows += [(name, text) for name, text in facts["summary"]]
        rows += [method_row(facts["settings"]["method"]), ensemble_row(facts["settings"]["md"])]
        rows += [*trajectory_rows(facts), *version_rows(facts)]
    if facts["state"] not in ("running", "finished"):
        rows += [("next", "continue with --resume")]
    return rows


def ensemble_row(md: Mapping[str, Any]) -> tuple[str, str]:
    """The row that sums up the resolved [md] table."""
    text = md["ensemble"].upper()
    if md["ensemble"] != "nve":
        text += f" at {in_kelvin(md['temperature']):,.0f} K"
    if md["ensemble"] == "npt":
        text += f" and {in_gpa(md['pressure']):.3g} GPa"
    text += f", {counted(md['steps'], 'step')} of {md['timestep'] / FEMTOSECOND:.3g} fs"
    return "dynamics", text + (f", saved every {md['save_every']}" if md["save_every"] > 1 else "")


def trajectory_rows(facts: Mapping[str, Any]) -> Rows:
    """The rows on the drift, the averages and the cost of the stored steps."""
    if "drift" not in facts:
        return []
    drift, spread = 1e3 * Hartree * facts["drift"], 1e3 * Hartree * facts["energy_range"]
    text = f"{drift / in_ps(1):+.3f} meV/atom/ps; the conserved energy spans {spread:.3f}"
    rows = [("drift", f"{text} meV/atom")]
    span = f"{in_ps(facts['averaged_from']):.4g} to {in_ps(facts['time']):.4g} ps"
    rows += [("averages", f"from {span}, each with the size of its fluctuations")]
    for name, scale, digits, unit in (
        ("temperature", in_kelvin(1), 0, "K"),
        ("pressure", in_gpa(1), 3, "GPa"),
        ("internal_energy", Hartree, 4, "eV/atom"),
        ("volume", Bohr**3, 2, "A^3"),
    ):
        if f"mean_{name}" in facts:
            mean, deviation = scale * facts[f"mean_{name}"], scale * facts[f"{name}_deviation"]
            label = name.removesuffix("_energy")
            rows += [(label, f"{mean:z,.{digits}f} +- {deviation:,.{digits}f} {unit}")]
    passes, seconds = facts["passes_per_step"], facts["seconds_per_step"]
    rows += [("a step", f"{passes:.2f} passes, and {seconds:.3g} s")]
    if facts.get("force_error") is not None:
        error = in_ev_per_angstrom(facts["force_error"])
        rows += [("force error", f"{error:.4f} eV/A from a converged loop's, in the last step")]
    return rows


def _state(facts: Mapping[str, Any]) -> str:
    if "last_step" not in facts:
        return f"{facts['state']}, before the first step"
    md = facts["settings"]["md"]
    if facts["state"] == "finished":
        return (
            f"finished {counted(md['steps'], 'step')}, {in_ps(md['steps'] * md['timestep']):g} ps"
        )
    text = (
        f"{facts['state']}, with the steps up to {facts['last_step']:,} of {md['steps']:,} stored"
    )
    left = (md["steps"] - facts.get("step", facts["last_step"])) * facts.get("seconds_per_step", 0)
    return f"{text}; about {duration(left)} to go" if left > 0 else text
