"""Volumes and bulk moduli from `stdask eos` at its defaults, beside all-electron values.

    python bulk_moduli.py [CRYSTAL ...]

The crystals and the reference are those of volumes.py. Aluminium takes 80 seconds on one core.
"""

import sys

from ase.units import Bohr
from tables import GPA
from volumes import reference

import stdask

if __name__ == "__main__":
    for name in sys.argv[1:] or ["Al-FCC"]:
        atoms, modulus, derivative = reference(name)
        curve = stdask.eos({"system": {"structure": atoms}, "method": {"name": "kohn-sham"}})
        rows = {
            "The fit": (curve.volume, curve.bulk_modulus, f"{curve.bulk_modulus_derivative:.2f}"),
            "The stresses": (curve.volume_by_stress, curve.bulk_modulus_by_stress, ""),
            "All electrons": (atoms.get_volume() / Bohr**3, modulus, f"{derivative:.2f}"),
        }
        print(name)
        for label, (volume, stiffness, slope) in rows.items():
            per_atom = volume * Bohr**3 / len(atoms)
            print(f"| {label} | {per_atom:.3f} | {stiffness * GPA:.1f} | {slope} |", flush=True)
