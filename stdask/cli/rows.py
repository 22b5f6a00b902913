"""The printed rows, each a label and a text, that describe a set-up or a result."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ase.data import chemical_symbols
from ase.units import Bohr, Hartree, kB

from stdask.cli.level_rows import electron_rows
from stdask.cli.relax_rows import in_gpa
from stdask.cli.terminal import Rows
from stdask.orbitals.occupations import Smearing, zero_smearing_energy
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.setup.physics import summary
from stdask.setup.setup import Setup
from stdask.system.boundary import PARTLY_OPEN, axis_names
from stdask.system.grid import Grid
from stdask.words import by, counted, duration, in_bytes

if TYPE_CHECKING:
    from stdask.error_bar.estimate import Estimate
    from stdask.job.planning.plan import Plan
    from stdask.job.stored import StoredResult

# A run prints its estimated time if that is longer than this.
_LONG_SECONDS = 60.0

# The energy less Kohn–Sham's in the same potential, from docs/evidence/: cold and hot matter.
_TYPICAL_ERRORS = {
    "tf": "3 to 8 eV/atom too low",
    "st3p": "4 to 8 eV/atom too low",
    "st5": "1 to 4 eV/atom too low",
    "st5-inf": "8 to 12 eV/atom too high",
    "st7": "0.1 to 0.3 eV/atom",
    "st7-finite": "1 to 2 eV/atom too low",
    "stv": "0.1 eV/atom in Al, up to 1 in other matter",
    "wang-teter": "0.1 eV/atom in Al, 0.8 in Si",
    "lkt": "0.02 eV/atom in Al, 2.5 in Si",
}


def team_rows(layout: Layout, executor: Executor) -> Rows:
    return [("chunks", in_chunks(layout)), ("cores", executor.description)]


def time_rows(setup: Setup, executor: Executor, part: str = "") -> Rows:
    from stdask.job.planning.plan import plan

    planned = plan(setup, executor.resources, not executor.in_process)
    rows = [time_row(planned, part)] if planned.seconds > _LONG_SECONDS else []
    return rows + hint_rows(setup, planned)


def hint_rows(setup: Setup, planned: "Plan") -> Rows:
    from stdask.job.planning.plan import cheaper_plan

    if not (hint := cheaper_plan(setup, planned)):
        return []
    line, cheaper = hint
    speedup = planned.seconds / cheaper.seconds
    cost = f"{speedup:.0f} times less time, and {in_bytes(cheaper.peak_memory)}"
    return [
        ("hint", f"atomic orbitals would take about {cost}; add to [method]: {line}"),
        ("", "they err by tens of meV per atom, which `stdask check` measures"),
    ]


def time_row(planned: "Plan", part: str = "") -> tuple[str, str]:
    iterations = counted(planned.work.iterations, "iteration")
    return "time", f"about {duration(planned.seconds)}{part}, if it takes {iterations}"


def process_row(progress: Mapping[str, Any]) -> tuple[str, str]:
    place = f"{progress['pid']} on {progress['host']}"
    return "process", f"{place}, last heard at {progress['updated']}"


def version_rows(facts: Mapping[str, Any]) -> Rows:
    """The last rows of `info`: the release that wrote a result, and its warnings."""
    version = f"stdask {facts['versions']['stdask']}, format {facts['format_version']}"
    return [("version", version), *(("warning", warning) for warning in facts["warnings"])]


def in_chunks(layout: Layout) -> str:
    text = f"{len(layout)} of {by(layout.largest_chunk)}"
    if (blocks := layout.blocks) and blocks != layout:
        return f"{text}, shared as {len(blocks)} of {by(blocks.largest_chunk)}"
    return text


def setup_rows(setup: Setup) -> Rows:
    method = method_row(setup.resolved_method())
    return [*summary(setup), *grid_rows(setup.grid), method]


def grid_rows(grid: Grid) -> Rows:
    lengths = by(f"{n * h:.2f}" for n, h in zip(grid.shape, grid.spacing, strict=True))
    boundary = grid.boundary
    if boundary in PARTLY_OPEN:
        boundary = f"a {boundary}, periodic along {axis_names(grid.pbc)}"
    return [
        ("cell", f"{lengths} bohr, {'' if grid.orthogonal else 'oblique, '}{boundary}"),
        ("grid", f"{by(grid.shape)} points, at most {grid.spacing.max():.3g} bohr apart"),
    ]


def method_row(method: Mapping[str, Any]) -> tuple[str, str]:
    """The row that sums up the resolved [method] table."""
    parts, halo = [method["name"]], float(method["halo"])
    if method["smearing"]:
        parts.append(f"{method['occupation']} smearing {method['smearing']:g} Ha")
    if method.get("cutoff"):
        parts += [] if math.isinf(halo) else [f"halo {halo:.1f} bohr"]
    elif halo:
        parts.append("no halo limit" if math.isinf(halo) else f"halo {halo:.1f} bohr")
        parts.append(f"accuracy {method['accuracy']:g}")
    return "method", ", ".join(parts)


def outcome_rows(facts: Mapping[str, Any], store: Any) -> Rows:
    """The rows on a result's energies, μ, particle number, moments, dipole and gap."""
    particles = f"{facts['particles']:.10g}"
    if negative := facts["negative_charge"]:
        particles += f", with a negative charge of {negative:.2g}"
    return [
        *_energy_rows(facts),
        *_error_rows(facts),
        *_thermal_rows(facts),
        ("particles", particles),
        *_spin_rows(facts, store),
        *_exchange_rows(facts),
        *electron_rows(facts),
    ]


def _energy_rows(facts: Mapping[str, Any]) -> Rows:
    """The energies in hartree, and for atoms in eV. With smearing, "energy" is the free energy."""
    energies = {"energy": facts["energy"]}
    energies |= {f"  {name}": value for name, value in facts["energy_parts"].items()}
    if "entropy_term" in facts:
        term, method = facts["entropy_term"], facts["settings"]["method"]
        energies["-TS"] = term
        if "internal_energy" in facts:
            energies["internal"] = facts["internal_energy"]
        if not Smearing(method["smearing"], kind := method["occupation"]).is_hot:
            energies["no smearing"] = zero_smearing_energy(facts["energy"], term, kind)
    energies["mu"] = facts["mu"]
    energies |= {
        f"  {spin}": facts[key] for spin in ("up", "down") if (key := f"mu_{spin}") in facts
    }
    columns = [_aligned(energies.values(), 8, "Ha")]
    if facts["settings"]["system"]["structure"]:
        columns.append(_aligned([value * Hartree for value in energies.values()], 5, "eV"))
    return [(name, "  ".join(texts)) for name, *texts in zip(energies, *columns, strict=True)]


def _error_rows(facts: Mapping[str, Any]) -> Rows:
    """The typical error of a method without orbitals, among atoms."""
    settings = facts["settings"]
    error = _TYPICAL_ERRORS.get(settings["method"]["name"])
    if not (error and settings["system"]["structure"]) or settings["method"].get("coefficients"):
        return []
    return [("usual error", f"{error}; `stdask check` measures it")]


def _thermal_rows(facts: Mapping[str, Any]) -> Rows:
    rows = []
    if "entropy" in facts:
        text = f"{facts['entropy']:z.6f} kB"
        if facts["settings"]["system"]["structure"]:
            temperature = facts["settings"]["method"]["smearing"] * Hartree
            text += f", of electrons at {temperature:.4g} eV or {temperature / kB:,.0f} K"
        rows += [("entropy", text)]
    if "pressure" in facts:
        rows += [("pressure", f"{in_gpa(facts['pressure']):z,.3f} GPa, with the atoms at rest")]
    return rows


def _aligned(values: Iterable[float], digits: int, unit: str) -> list[str]:
    texts = [f"{value:z.{digits}f} {unit}" for value in values]
    return [text.rjust(max(map(len, texts))) for text in texts]


def _spin_rows(facts: Mapping[str, Any], store: Any) -> Rows:
    if "magnetization" not in facts:
        return []
    spin = f"magnetization {facts['magnetization']:z.6f}"
    if "absolute_magnetization" in facts:
        spin += f", and an integral of |m| of {facts['absolute_magnetization']:.4f}"
    if "local_moments" not in store:
        return [("spin", spin)]
    moments, numbers, by_element = store["local_moments"][...], store["atomic_numbers"][...], []
    for number in dict.fromkeys(numbers.tolist()):
        values = moments[numbers == number]
        span = dict.fromkeys(f"{moment:z.2f}" for moment in (values.min(), values.max()))
        by_element.append(f"{chemical_symbols[number]} {' to '.join(span)}")
    return [("spin", spin), ("moments", ", ".join(by_element))]


def _exchange_rows(facts: Mapping[str, Any]) -> Rows:
    if not (energies := facts.get("exchange_energies")):
        return []
    dirac, local = energies["dirac"], energies["local"]
    return [("exchange", f"{dirac:.5g} Ha by Dirac's formula, and {local:.5g} locally")]


def estimate_rows(stored: "StoredResult", estimate: "Estimate") -> Rows:
    """The rows on how far `check` finds a result to be from Kohn–Sham in plane waves."""
    energy, ions = stored.facts["energy"], stored.fermions.ions
    rows = [("result", f"{energy:.6f} Ha, by {stored.method_settings.name}")]
    if not estimate.fragments:
        return [*rows, ("error", "none but that of the cutoff and the k-points: the cell is whole")]
    excess, error, unit = energy - estimate.energy, estimate.energy_error, "Ha"
    if ions:
        excess, error = (1e3 * Hartree * value / len(ions) for value in (excess, error))
        unit = "meV/atom"
    digits, better = 1 if ions else 6, "a wider halo" if stored.has_orbitals else "Kohn-Sham"
    label = "Kohn-Sham"
    if stored.has_atomic_orbitals:
        label = better = "plane waves"
    rows += [
        (label, f"{estimate.energy:.6f} +- {estimate.energy_error:.6f} Ha"),
        ("energy error", f"{excess:+.{digits}f} +- {error:.{digits}f} {unit}"),
        ("distance", f"{estimate.distance:.2%} from the density of {better}"),
    ]
    if estimate.force_error is not None:
        force_error = estimate.force_error * Hartree / Bohr
        rows += [("force error", f"{force_error:.3f} eV/angstrom, root mean square")]
    return [*rows, ("fragments", f"{estimate.fragments} solved")]
