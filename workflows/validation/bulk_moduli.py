"""Volumes and bulk moduli from `stdask eos` at its defaults, beside all-electron values.

    python bulk_moduli.py [CRYSTAL ...]

The crystals and the reference are those of volumes.py. Each takes under a minute.
"""

import sys

from ase.units import Bohr
from tables import GPA
from volumes import reference

import stdask

if __name__ == "__main__":
    for name in sys.argv[1:] or ("Al-FCC", "Si-Diamond"):
        atoms, modulus, derivative = reference(name)
        curve = stdask.eos({"system": {"structure": atoms}, "method": {"name": "kohn-sham"}})
        volume, exact = curve.volume * Bohr**3 / len(atoms), atoms.get_volume() / len(atoms)
        print(
            f"| {name} | {curve.settings['method']['basis']} | {volume:.3f} ({exact:.3f}) "
            f"| {curve.bulk_modulus * GPA:.1f} ({modulus * GPA:.1f}) "
            f"| {curve.bulk_modulus_derivative:.2f} ({derivative:.2f}) "
            f"| {100 * (curve.volume_by_stress / curve.volume - 1):+.2f}% |",
            flush=True,
        )
