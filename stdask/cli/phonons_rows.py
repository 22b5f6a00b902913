"""The printed rows on phonons."""

from collections.abc import Mapping
from pathlib import Path
from textwrap import wrap
from typing import Any

from ase.units import Hartree

from stdask.cli.terminal import Rows
from stdask.view.phonon_units import THZ, WAVE_NUMBER, per_cell

# Of more frequencies than this, only the lowest and the highest half are printed.
_MOST_FREQUENCIES = 48


def outcome_rows(facts: Mapping[str, Any], path: Path) -> Rows:
    frequencies, is_crystal = facts["gamma_frequencies"], "path" in facts
    unit, cell = THZ if is_crystal else WAVE_NUMBER, per_cell(facts)
    values = [unit.spelt(frequency) for frequency in frequencies if frequency or is_crystal]
    if len(values) > _MOST_FREQUENCIES:
        values[_MOST_FREQUENCIES // 2 : -_MOST_FREQUENCIES // 2] = ["..."]
    first, *more = wrap(f"{'  '.join(values)} {unit.name}", 80)
    rows = [("at Gamma" if is_crystal else "modes", first), *(("", line) for line in more)]
    if lowest := facts["imaginary_frequency"]:
        rows += [("IMAGINARY", f"up to {unit.spelt(lowest)} {unit.name}; not counted below")]
    if facts["lo_to_splitting"] != "none":
        rows += [("LO-TO", f"the splitting is {facts['lo_to_splitting']}")]
    free_energy, entropy, capacity = facts["at_300_kelvin"].values()
    warm = f"free energy {free_energy * Hartree:.4f} eV, entropy {entropy:.3f} kB"
    return [
        ("state", "finished"),
        *rows,
        ("zero point", f"{facts['zero_point_energy'] * Hartree:.4f} eV{cell}"),
        ("at 300 K", f"{warm}, heat capacity {capacity:.3f} kB"),
    ]
