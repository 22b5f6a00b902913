"""`stdask check` against the exact Kohn–Sham energy, and the origin of its own errors.

    python error_bars.py [PART ...]

The last column of each of the first five parts is a constant of stdask/error_bar/estimate.py:

    passes    _ONE_PASS_ERROR     small systems that are solved whole; also _DENSE
    rounding  _ROUNDING_ERROR     the same, by the methods with a rounded xc term
    boxes     _BOX_ERROR          large cells that are sampled
    halos     _WIDER_HALO_SHARE   Kohn–Sham results in fragments
    elements  _UNSEEN_ERROR       an impurity that the sample misses
    sizes, spread                 aluminium: the cost against size, and many samples

Each takes from one to ten minutes on one core. To that end all but `sizes` have low cutoffs, for
the check and for the exact energy alike.
"""

import json
import sys
import time
from dataclasses import dataclass, field, replace
from math import inf
from unittest.mock import patch

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.cluster import Icosahedron
from systems import (
    alkane,
    aluminium,
    files,
    kohn_sham,
    liquid_aluminium,
    rattled,
    sheared_disorder,
    silicon,
)
from tables import EV_PER_ANGSTROM, MEV, signed, write_row
from timing import timed, timed_run

import stdask
from stdask.error_bar import estimate, reference
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Threads
from stdask.pseudopotentials.builtin import builtin_species

ERRORS = ["Result, meV/atom", "`check`, meV/atom"]


@dataclass
class Case:
    """Atoms, with the settings at which their exact Kohn–Sham energy is computed."""

    title: str
    atoms: Atoms
    cutoff: float
    kpoints: int | tuple[int, ...] = 1
    potentials: str | dict = "builtin"
    system: dict = field(default_factory=dict)

    def tables(self):
        xc = "pbe" if self.potentials == "spms" else "lda"
        tables = kohn_sham(
            self.atoms, self.potentials, self.cutoff, self.kpoints, xc, **self.system
        )
        return tables | {"scf": {"tolerance": 1e-3}}

    def exact(self):
        """The exact Kohn–Sham energy per atom, in hartree."""
        return stdask.run(self.tables()).energy / len(self.atoms)

    def without_orbitals(self, name="st5", **grid):
        tables = {
            "system": self.tables()["system"],
            "method": {"name": name, "smearing": 0.01},
            "scf": {"tolerance": 3e-4},
        }
        return stdask.run(tables | ({"grid": grid} if grid else {}))

    def check(self, result, fragments=None, seed=0):
        """Check a result at the exact energy's cutoff, and with its k-points along uncut axes."""

        def method(subject):
            usual = reference.default_method(subject)
            axes = zip(usual.counts, np.broadcast_to(self.kpoints, 3).tolist(), strict=True)
            mesh = tuple(points if count == 1 else 1 for count, points in axes)
            return replace(usual, cutoff=self.cutoff, mesh=mesh)

        with patch.object(estimate, "default_method", method):
            return estimate.estimate(StoredResult.of(result), fragments, Threads(1), seed=seed)


def blps(symbol):
    return files("{}.lda.recpot", symbol)


def _particle():
    particle = rattled(Icosahedron("Al", 2, 4.05))
    particle.cell = [0, 0, 0]
    return particle


AL = Case("Al", rattled(aluminium()), 6, 3)
NA = Case("Na", rattled(bulk("Na", cubic=True)), 5, 3)
MG = Case("Mg", rattled(bulk("Mg")), 8, 3, blps("Mg"))
SI = Case("Si", rattled(bulk("Si", a=5.43)), 10, 3, blps("Si"))
MOLECULES = [
    Case("Al₁₃", _particle(), 5),
    Case("Na₂", molecule("Na2"), 5),
    Case("SiH₄", molecule("SiH4"), 10, 1, blps("Si"), {"gaussian_nuclei": {"H": 0.5}}),
    Case("H₂O", molecule("H2O"), 23, system={"gaussian_nuclei": {"H": 0.5, "O": 0.5}}),
    Case("CO", molecule("CO"), 23, system={"gaussian_nuclei": {"C": 0.5, "O": 0.5}}),
]


def passes():
    """Measure the error of solving only once, with the same k-points as the exact energy."""
    runs = [(case, name) for name in ("st5", "tf") for case in (AL, SI, MG, NA)]
    for case, name in [*runs, (AL, "st3p"), (NA, "st3p"), *((case, "st5") for case in MOLECULES)]:
        _whole("check passes", case, name, "Over S d²", lambda miss, d: signed(miss / d**2, 3))


def rounding():
    for case, name in [(AL, "st7"), (NA, "st7"), (AL, "st5-inf")]:
        _whole("check rounding", case, name, "Over S", lambda miss, _: signed(miss, 4))


def _whole(table, case, name, heading, constant):
    result, truth = case.without_orbitals(name), case.exact()
    found = case.check(result)
    miss = (found.energy - truth * len(case.atoms)) / _scale(result)
    row = [f"{case.title}, `{name}`", case.cutoff, *_errors(result, found, truth)]
    density = result.density.values
    row += [f"{found.distance:.1%}", f"{np.sum(density**2) / density.sum():.3f}"]
    header = ["System", "Cutoff / Ha", *ERRORS, "Distance", "∫n²/N", heading]
    write_row(table, header, [*row, constant(miss, found.distance)])


def boxes():
    """Measure the error of boxes, against the check of a small uncut cell with k-points."""
    header = ["System", "Cutoff / Ha", "Fragments", *ERRORS, "Core-seconds", "Cuts, over S / 1e-5"]
    magnesium = bulk("Mg", orthorhombic=True)
    for case, edge, amplitude, spacing, fragments in [
        (Case("Na", bulk("Na", cubic=True), 4, 5), 5, 0.2, 0.63, 6),
        (Case("Mg", magnesium, 5, 5, blps("Mg")), 6, 0.1, 0.5, 4),
        (Case("Si", silicon(), 6, 3, blps("Si")), 4, 0.1, 0.43, 3),
    ]:
        cells = sheared_disorder(case.atoms, edge, amplitude)
        small, large = (replace(case, atoms=cell) for cell in cells)
        one_pass = small.check(small.without_orbitals(spacing=spacing)).energy / len(small.atoms)
        result, truth = large.without_orbitals(spacing=spacing), small.exact()
        start, count = time.process_time(), len(large.atoms)
        found = large.check(result, fragments)
        seconds, unit = time.process_time() - start, 1e-5 * _scale(result)
        of_boxes = signed((found.energy - count * one_pass) / unit, 0)
        row = [f"{case.title}, {count} atoms", case.cutoff, found.fragments]
        row += [*_errors(result, found, truth), f"{seconds:.0f}"]
        write_row("check boxes", header, [*row, f"{of_boxes} ± {found.sampling_error / unit:.0f}"])


def halos():
    """Measure the error that a wider halo leaves. All fragments are solved, so none is sampled."""
    header = ["System", "Cutoff / Ha", *ERRORS, "Forces / (eV/Å), true and stated", "Share left"]
    aluminium_rod = Case("Al₂₈", rattled(aluminium((7, 1, 1))), 5, (1, 3, 3))
    silicon_rod = Case("Si₄₀", rattled(silicon((5, 1, 1))), 6, (1, 2, 2), "spms")
    chain = Case("C₁₂H₂₆", rattled(alkane(12), 0.03), 12, 1, "spms")
    for case, halo in [
        (aluminium_rod, 2.5),
        (aluminium_rod, 4.5),
        (aluminium_rod, "auto"),
        (silicon_rod, 4.5),
        (chain, "auto"),
        (silicon_rod, "auto"),
    ]:
        whole, tables = stdask.run(case.tables()), case.tables()
        tables["method"] |= {"fragment": [13, inf, inf], "halo": halo}
        result = stdask.run(tables)
        found = case.check(result, np.prod(result.fragments))
        true = float(_rms((result.forces - whole.forces).values))
        row = [
            f"{case.title}, halo {halo}",
            case.cutoff,
            *_errors(result, found, whole.energy / len(case.atoms)),
            f"{EV_PER_ANGSTROM * true:.3f}, {EV_PER_ANGSTROM * found.force_error:.3f}",
            f"{abs((found.energy - whole.energy) / (found.energy - result.energy)):.2f}",
        ]
        write_row("check halos", header, row)


def elements():
    """Measure the error of a missed impurity: sodium in an aluminium rod, outside the sample."""
    rod = rattled(aluminium((15, 1, 1)))
    rod.symbols[4:8] = "Na"
    case = Case("", rod, 4, (1, 3, 3))
    result, truth = case.without_orbitals(), case.exact()
    for title, fragments in (("All", 100), ("Three", 3)):
        found = case.check(result, fragments, seed=3)
        miss = (found.energy - truth * len(rod)) / 4
        header = ["Fragments", *ERRORS, "Hartree per electron of Na"]
        write_row(
            "check elements", header, [title, *_errors(result, found, truth), signed(miss, 3)]
        )


def _scale(result):
    return estimate.error_scale(StoredResult.of(result))


def _errors(result, found, truth):
    """Table entries in meV per atom: the result's error, and the check's ± the error it states."""
    count = len(result.positions)
    own, miss = (MEV * (energy / count - truth) for energy in (result.energy, found.energy))
    stated = MEV * found.energy_error / count
    return [_rounded(own), f"{_rounded(miss)} ± {_rounded(stated)[1:]}"]


def _rounded(value):
    return signed(value, 1 if abs(value) < 100 else 0)


def exact(cell, cutoff, kpoints):
    """The exact Kohn–Sham energy per atom, in hartree."""
    tables = kohn_sham(cell, "builtin", cutoff, kpoints) | {"scf": {"energy_tolerance": "0.2 meV"}}
    return stdask.run(tables).energy / len(cell)


def sizes():
    """Measure the check's cost against size, at 12 points per cubic cell where orbitals need 22."""
    small, cube = sheared_disorder(aluminium(), 10)
    truth = exact(small, reference.default_cutoff(builtin_species("Al")), 5)
    for copies in (1, 3):
        tables = {
            "system": {"structure": cube, "repeat": [copies] * 3},
            "grid": {"shape": [120 * copies] * 3},
        }
        with timed_run(tables) as (path, result, _):
            cost, count = timed("check", path, "--json", "--threads", 1), len(result.positions)
            found = json.loads(cost.printed)
            miss, error = found["energy"] / count - truth, found["energy_error"] / count
            row = [
                f"{count:,}",
                signed(MEV * (result.energy / count - truth), 0),
                f"{signed(MEV * miss)} ± {MEV * error:.1f}",
                f"{found['distance']:.1%}",
                f"{cost.core_seconds:.0f}",
            ]
            write_row(
                "check",
                ["Atoms", "`st5`, meV/atom", "`check`, meV/atom", "Distance", "Core-seconds"],
                row,
            )


def spread(draws=8, fragments=4, cutoff=4.0):
    """Compare the true and the stated errors of many samples of one liquid, at a cheap cutoff."""
    cell = liquid_aluminium()
    truth, count = exact(cell, cutoff, 3), 27 * len(cell)
    result = stdask.run({"system": {"structure": cell, "repeat": [3] * 3}})
    found = [Case("", cell, cutoff).check(result, fragments, seed) for seed in range(draws)]
    errors = MEV * np.array([check.energy / count - truth for check in found])
    stated, sampling = (
        MEV / count * np.array([check[key] for check in found])
        for key in ("energy_error", "sampling_error")
    )
    header = ["meV/atom, root mean square", "Found", "Stated"]
    write_row(
        "spread",
        header,
        ["Spread of the estimates", f"{errors.std(ddof=1):.1f}", f"{_rms(sampling):.1f}"],
    )
    write_row("spread", header, ["Their error", f"{_rms(errors):.1f}", f"{_rms(stated):.1f}"])
    print("errors over the stated ones:", np.round(errors / stated, 1))


def _rms(values):
    return np.sqrt(np.mean(values**2))


PARTS = {part.__name__: part for part in (passes, rounding, boxes, halos, elements, sizes, spread)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
