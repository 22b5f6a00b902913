"""Slabs and wires against pw.x and against more vacuum, a field against PySCF, and dispersion.

    python boundaries.py [PART ...]

The parts are slab, vacuum, work_functions, polarisability, graphite and tiles. The first stores
pw.x's answer for the tests. Each takes a few minutes.
"""

import json
import sys
import time

import espresso
import numpy as np
from ase import Atoms
from ase.build import fcc111, graphene, molecule
from ase.lattice.hexagonal import Graphite
from ase.units import Bohr
from cuts import liquid_water, tables_of
from systems import STORED, kohn_sham, peer_files, polar_slab, rattled, silicon
from tables import EV_PER_ANGSTROM, GPA, MEV, signed, write_row

import stdask
from stdask.input.input_file import load_settings
from stdask.parallel.executor import Threads
from stdask.setup.resolve import resolve
from stdask.terms.d3 import two_body
from stdask.terms.dispersion import Dispersion
from stdask.terms.parts import Density

EV = MEV / 1000


def with_system(tables, **keys):
    return tables | {"system": tables["system"] | keys}


def slab():
    tables = polar_slab(14)
    centred = tables["system"]["structure"].copy()  # pw.x cuts the interaction at half the cell
    centred.pbc = True
    centred.positions[:, 2] -= centred.positions[:, 2].mean()
    exact = espresso.run(
        with_system(tables, structure=centred), peer_files(tables), system={"assume_isolated": "2D"}
    )
    stress = exact.stress[:2, :2] * centred.get_volume() / Bohr**3
    stored = {"energy": exact.energy, "forces": exact.forces.tolist(), "virial": stress.tolist()}
    (STORED / "polar-slab.json").write_text(json.dumps(stored) + "\n")
    for boundary in ("slab", "periodic"):
        result = stdask.run(with_system(tables, boundary=boundary))
        row = [f"`{boundary}`", signed(MEV * (result.energy - exact.energy) / len(centred), 2)]
        row += [f"{EV_PER_ANGSTROM * np.abs(result.forces.values - exact.forces).max():.4f}"]
        write_row("polar slab", ["`boundary`", "meV/atom", "Forces / (eV/Å)"], row)


def vacuum():
    chain = Atoms("NaH", [[0, 0, 0], [1.8, 0.4, 0.5]], cell=[0, 0, 4], pbc=[0, 0, 1])
    wire = kohn_sham(chain, "spms", 24, (1, 1, 2), "pbe", boundary="wire")
    for name, tables in {"The slab": polar_slab(), "A wire of NaH": wire}.items():
        first, second = (stdask.run(with_system(tables, vacuum=width)) for width in (12, 24))
        row = [name, signed(MEV * (second.energy - first.energy) / first.sizes["atom"], 2)]
        row += [f"{EV_PER_ANGSTROM * np.abs(second.forces - first.forces).max():.4f}"]
        write_row("more vacuum", ["From 12 to 24 bohr", "meV/atom", "Forces / (eV/Å)"], row)


def work_functions():
    cases = {"Al(111), 4 layers": (fcc111("Al", (1, 1, 4), 4.05), 13), "Graphene": (graphene(), 38)}
    for name, (atoms, cutoff) in cases.items():
        tables = kohn_sham(atoms, "spms", cutoff, (9, 9, 1), "pbe", boundary="slab")
        supercell = Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True)
        supercell.center(vacuum=8, axis=2)
        exact = espresso.work_function(with_system(tables, structure=supercell), peer_files(tables))
        row = [name, cutoff, f"{EV * exact:.3f}"]
        for basis in ("plane-waves", "dzp", "tzdpf"):
            result = stdask.run(tables | {"method": tables["method"] | {"basis": basis}})
            row += [signed(EV * max(np.subtract(result.work_functions, exact), key=abs), 3)]
        header = ["Work function / eV", "Cutoff / Ha", "`pw.x`", "Plane waves", "`dzp`", "`tzdpf`"]
        write_row("work functions", header, row)


def polarisability(strength=0.003):
    from pyscf import dft, gto

    atoms, fields = molecule("H2O"), (-strength, 0, strength)
    peer = gto.M(atom=[*zip(atoms.symbols, atoms.positions, strict=True)], basis="aug-cc-pvqz")

    def of_pyscf(field):
        solver = dft.RKS(peer, xc="pbe").density_fit()
        core = solver.get_hcore() + field * peer.intor("int1e_r")[2]
        solver.get_hcore = lambda *_: core
        solver.run(verbose=0, conv_tol=1e-11)
        return solver.e_tot, solver.dip_moment(unit="AU", verbose=0)[2]

    def report(name, found):
        energies, dipoles = np.transpose(found)
        both = (dipoles[2] - dipoles[0]) / (2 * strength), -np.diff(energies, 2)[0] / strength**2
        header = ["α along water's axis / bohr³", "From the dipole", "From the energy"]
        write_row("polarisability", header, [name, *(f"{alpha:.2f}" for alpha in both)])

    report("PySCF, aug-cc-pVQZ", [of_pyscf(field) for field in fields])
    for basis in ("plane-waves", "dzp", "tzdpf"):
        method = {"name": "kohn-sham", "basis": basis}
        systems = ({"structure": atoms, "electric_field": [0, 0, field]} for field in fields)
        results = [stdask.run({"system": system, "method": method}) for system in systems]
        report(f"`{basis}`", [(result.energy, result.dipole[2]) for result in results])


def graphite(spacings=(3.3, 3.42)):
    """Tabulate the layer spacing at zero stress. The high cutoff keeps Pulay's stress out of it."""
    stresses = []
    for spacing in spacings:
        atoms = Graphite("C", latticeconstant={"a": 2.464, "c": 2 * spacing})
        tables = kohn_sham(atoms, "spms", 55, (9, 9, 3), "pbe")
        tables["interaction"]["dispersion"] = "d3"
        stresses.append(stdask.run(tables | {"scf": {"tolerance": 1e-4}}).stress[2][2])
    slope, at_zero = np.polyfit(stresses, spacings, 1)
    row = ["PBE-D3", f"{at_zero:.3f}", f"{GPA * at_zero / slope:.0f}"]
    write_row("graphite", ["Graphite", "Spacing / Å", "C₃₃ / GPa"], row)


def tiles():
    """Tabulate the time and error of D3 in large crystals, against the sum in their small cell."""
    cases = {
        "Si": (rattled(silicon(2), 0.03), (5,)),
        "Water": (liquid_water(), (2, 3, 5)),
    }
    for name, (small, repeats) in cases.items():
        arguments = (small.numbers, small.positions / Bohr, small.cell.array / Bohr, (True,) * 3)
        exact = two_body("pbe", *arguments)
        for repeat in repeats:
            tables = tables_of({"structure": small.repeat(repeat)}, {})
            setup, start = resolve(load_settings(tables)), time.process_time()
            term = Dispersion.of("pbe", setup.ions, setup.grid)
            energy, *pieces = Threads(2).run(term.energy, *term.derivatives(Density()).forces)
            seconds, count = time.process_time() - start, setup.atom_count
            forces = -np.tile(exact.forces, (repeat**3, 1))
            for atoms, on_them in pieces:
                np.add.at(forces, atoms, on_them)
            row = [f"{name}, {count:,} atoms", f"{seconds:.0f}", f"{1000 * seconds / count:.1f}"]
            row += [signed(MEV * (energy / count - exact.energy / len(small)), 2)]
            header = ["System", "Core-seconds", "Milliseconds per atom", "meV/atom"]
            row += [f"{EV_PER_ANGSTROM * np.abs(forces).max():.5f}"]
            write_row("d3 tiles", [*header, "Forces / (eV/Å)"], row)


if __name__ == "__main__":
    parts = (slab, vacuum, work_functions, polarisability, graphite, tiles)
    for name in sys.argv[1:] or [part.__name__ for part in parts]:
        {part.__name__: part for part in parts}[name]()
