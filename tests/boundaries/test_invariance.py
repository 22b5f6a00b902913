"""Turning, reordering and shifting the atoms, and renaming the axes, changes no physics."""

from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.units import Hartree
from scipy.spatial.transform import Rotation
from tables import EV_PER_ANGSTROM, GPA, MEV

import stdask

PBC = {"periodic": [1, 1, 1], "slab": [1, 1, 0], "wire": [0, 0, 1], "open": [0, 0, 0]}
# Along an axis that is open in each of the boundaries that have one.
FIELDS = {"slab": [0, 0, 2e-3], "wire": [1e-3, -1e-3, 0], "open": [1e-3, 0, 1e-3]}
TERMS = ("plain", "spin", "dispersion", "solvent", "field")
CASES = [case for case in product(PBC, TERMS) if case != ("periodic", "field")]
INTERACTIONS = {"dispersion": {"dispersion": "d3"}, "solvent": {"solvent": "water"}}


def random_atoms(boundary, generator):
    """A polar layer of two elements, in an oblique lattice."""
    cell = np.array([[4.2, 0, 0], [0.5, 3.0, 0], [0, 0, 4.4]]) * np.array(PBC[boundary])[:, None]
    positions = generator.normal([[0, 0, 0], [2.1, 1.0, 0.6], [0.8, 1.2, 2.1]], 0.05)
    return Atoms("AlSiAl", positions, cell=cell, pbc=PBC[boundary])


def solved(atoms, boundary, term, basis, field):
    system = {"structure": atoms, "boundary": boundary, "spin": term == "spin"}
    system |= {"magnetization": 2} if term == "spin" else {}
    system |= {"electric_field": list(field)} if term == "field" else {}
    system |= {} if boundary == "periodic" else {"vacuum": 9.5}
    interaction = INTERACTIONS.get(term, {})
    method = {"name": "kohn-sham", "basis": basis, "cutoff": 7, "smearing": 0.02}
    method["kpoints"] = [2 if periodic else 1 for periodic in atoms.pbc]
    scf = {"tolerance": 1e-4}
    return stdask.run({"system": system, "method": method, "interaction": interaction, "scf": scf})


@pytest.mark.parametrize(("seed", "boundary", "term"), [(n, *case) for n, case in enumerate(CASES)])
def test_energies_forces_and_work_functions_follow_the_atoms(seed, boundary, term):
    generator, basis = np.random.default_rng(seed), ("dzp", "plane-waves")[seed % 2]
    atoms, field = random_atoms(boundary, generator), np.array(FIELDS.get(boundary, [0.0] * 3))
    turn = Rotation.random(random_state=seed).as_matrix()
    order, axes = generator.permutation(len(atoms)), generator.permutation(3)
    positions = atoms.positions[order] @ turn + generator.uniform(-20, 20, 3)
    cell, pbc = atoms.cell.array[axes] @ turn, atoms.pbc[axes]
    moved = Atoms(atoms.numbers[order], positions, cell=cell, pbc=pbc)

    before = solved(atoms, boundary, term, basis, field)
    after = solved(moved, boundary, term, basis, field @ turn)

    # The grid lies elsewhere among the atoms, and an open box has other faces.
    assert MEV * abs(after.energy - before.energy) / len(atoms) < 3
    forces = after.forces.values - before.forces.values[order] @ turn
    assert EV_PER_ANGSTROM * np.abs(forces).max() < 0.02
    if boundary == "periodic":
        assert GPA * np.abs(after.stress - turn.T @ before.stress @ turn).max() < 0.1
    else:
        assert after.dipole == pytest.approx(before.dipole @ turn, abs=0.01)
    if "work_functions" in before.attrs:
        normal = np.array(after.cell)[list(pbc).index(False)]
        sides = before.work_functions[:: int(np.sign(normal @ turn[2]))]
        assert after.work_functions == pytest.approx(sides, abs=0.02 / Hartree)
