"""Why pw.x and stdask differ for Si.pbe-rrkj.UPF, of Debian's quantum-espresso-data.

    python kinked_potential.py [FILE]

Its local potential has a kink, where Simpson's rule depends on which points have the even numbers.
So both programs also read the same table less its innermost point. It takes ten seconds.
"""

import re
import sys
import tempfile
from pathlib import Path

import espresso
import numpy as np
from ase.build import bulk
from systems import kohn_sham
from tables import MEV, signed, write_row

import stdask

HEADER = ["Radial table", "stdask", "`pw.x`"]
_TABLE = re.compile(r"(<PP_(R|RAB|LOCAL|BETA\.\d|CHI\.\d|RHOATOM)\b[^>]*>)([^<]*)")


def shifted(text):
    """A UPF's text without the mesh's innermost point, and with one more at its far end."""

    def table(found):
        values = np.array(found[3].split(), float)
        last = values[-1] ** 2 / values[-2] if values[-2] else 0.0
        return "\n".join([found[1], *(f"{value:.14e}" for value in [*values[1:], last]), ""])

    return _TABLE.sub(table, text)


def energies(file):
    """The energy of silicon by stdask and by pw.x, in meV per atom."""
    tables = kohn_sham(bulk("Si"), {"Si": file}, 16, 2, "pbe")
    return MEV / 2 * np.array([stdask.run(tables).energy, espresso.run(tables, {}).energy])


if __name__ == "__main__":
    [given] = map(Path, sys.argv[1:] or ["/usr/share/espresso/pseudo/Si.pbe-rrkj.UPF"])
    with tempfile.TemporaryDirectory() as scratch:
        other = Path(scratch) / "Si.upf"
        other.write_text(shifted(given.read_text()))
        rows = {"As in the file": energies(given), "Less its first point": energies(other)}
    zero = rows["As in the file"][0]
    for name, row in rows.items():
        write_row("kinked potential", HEADER, [name, *(signed(energy - zero, 2) for energy in row)])
