"""Real systems from a structure and name = "kohn-sham" alone, against runs converged by hand.

    python gallery.py [plane-waves | dzp] [NAME ...]

All of them take about two hours on one core in plane waves, and ten minutes in `dzp`.
"""

import sys
from typing import NamedTuple

import numpy as np
from ase.units import Hartree
from gallery_systems import CASES
from tables import signed, write_row

import stdask

BASES = ("plane-waves", "dzp")
HEADER = ["System", "Kind", "k-points", "meV/atom", "Gap / eV", "Moment", "Defect / eV"]


class Answer(NamedTuple):
    """A run's outcome in eV and Bohr magnetons. `excess` is a defect's energy less its host's."""

    energy: float
    gap: float
    moment: float
    excess: float | None
    kpoints: list[int]


def by_default(case, basis):
    method = {"name": "kohn-sham"} | ({"basis": basis} if basis == "dzp" else {})
    return stdask.run({"system": {"structure": case.atoms}, "method": method})


def by_hand(case, basis):
    """Run with the right spin, charge and boundary, more vacuum and k-points, and less smearing."""
    method = {"name": "kohn-sham", "basis": basis, "fragment": "inf", "metal": case.metal}
    method["smearing"] = "0.1 eV" if case.metal else "0.02 eV"
    method |= {"kpoints": case.kpoints} if case.kpoints else {}
    system = {"structure": case.atoms, **case.system}
    return stdask.run({"system": system, "method": method, "scf": {"tolerance": 2e-6}})


def answer(case, basis, run):
    result = run(case, basis)
    energy, excess = Hartree * result.zero_smearing_energy, None
    if case.host:
        excess = energy - case.copies * answer(case.host, basis, run).energy
    moments = result.get("local_moments", np.zeros(1))
    moment = max(abs(result.attrs.get("magnetization", 0.0)), float(abs(moments).max()))
    gap = Hartree * result.attrs.get("band_gap", 0.0)
    if gap and result.boundary == "open" and Hartree * result.valence_edge + gap > 0:
        gap = 0.0  # An unbound LUMO is a state of the box or the basis, and converges to nothing.
    return Answer(energy, gap, moment, excess, result.settings["method"]["kpoints"])


def compare(name, basis):
    case = CASES[name]
    default, converged = (answer(case, basis, run) for run in (by_default, by_hand))

    def entry(field):
        """The default run's value, and its error."""
        value, exact = getattr(default, field), getattr(converged, field)
        if max(abs(value), abs(exact)) < 0.005:
            return ""
        return f"{signed(value, 2).lstrip('+')} ({signed(value - exact, 2)})"

    error = signed(1000 * (default.energy - converged.energy) / len(case.atoms))
    mesh = " × ".join(map(str, default.kpoints)) if case.kpoints else ""
    of_defect = signed(default.excess - converged.excess, 2) if case.host else ""
    row = [name, case.kind, mesh, error, entry("gap"), entry("moment"), of_defect]
    write_row(f"gallery {basis}", HEADER, row)


if __name__ == "__main__":
    bases = [word for word in sys.argv[1:] if word in BASES] or BASES
    for basis in bases:
        for name in [word for word in sys.argv[1:] if word not in BASES] or CASES:
            compare(name, basis)
