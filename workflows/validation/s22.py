"""The binding energies of the S22 dimers with PBE-D3, against CCSD(T).

    python s22.py [BASIS ...]

The geometries and the references are ASE's: Jurečka et al., Phys. Chem. Chem. Phys. 8, 1985
(2006), and Takatani et al., J. Chem. Phys. 132, 144104 (2010). Plane waves take about an hour.
"""

import sys

import numpy as np
from ase.data import s22
from ase.units import Hartree, kcal, mol
from tables import signed, write_row

import stdask

KCAL = kcal / mol
GROUPS = {"Hydrogen bonds": slice(7), "Dispersion": slice(7, 15), "Mixed": slice(15, 22)}


def binding_energy(name, basis):
    """The binding energy in eV. Monomers keep the dimer's geometry and cutoff, but not its box."""
    dimer, count = s22.create_s22_system(name), s22.get_number_of_dimer_atoms(name)[0]
    method, monomers = {"name": "kohn-sham", "basis": basis}, [dimer[:count], dimer[count:]]

    def energy(atoms):
        tables = {"system": {"structure": atoms}, "method": method, "scf": {"tolerance": 3e-4}}
        result = stdask.run(tables | {"interaction": {"dispersion": "d3"}})
        method["cutoff"] = result.settings["method"]["cutoff"]
        return Hartree * result.energy

    whole = energy(dimer)
    return whole - (2 * energy(monomers[0]) if alike(*monomers) else sum(map(energy, monomers)))


def alike(first, second):
    distances = [np.sort(monomer.get_all_distances(), axis=None) for monomer in (first, second)]
    return len(first) == len(second) and np.allclose(*distances, atol=1e-4)


def errors_of(basis):
    for name in s22.s22:
        exact = s22.get_interaction_energy_cc(name) / KCAL
        error = binding_energy(name, basis) / KCAL - exact
        print(f"{basis} {name}: {exact:.2f} {error:+.2f}", flush=True)
        yield error


if __name__ == "__main__":
    for basis in sys.argv[1:] or ["plane-waves", "tzdpf", "tzdp", "dzp"]:
        errors = np.array([*errors_of(basis)])
        row = [f"`{basis}`", f"{np.abs(errors).mean():.2f}", signed(max(errors, key=abs), 2)]
        row += [signed(errors[part].mean(), 2) for part in GROUPS.values()]
        write_row("s22", ["kcal/mol", "Mean absolute error", "Largest", *GROUPS], row)
