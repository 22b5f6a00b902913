"""A stand-in for the solver of a study, which answers with a calculator of ASE at no cost."""

from types import SimpleNamespace

import numpy as np
from ase import Atoms
from ase.calculators.emt import EMT
from ase.units import Bohr, Hartree

from stdask.input.settings import Settings
from stdask.input.tables import validate
from stdask.storage.answers import Answer


class ModelSolve:
    """Solves each round with `calculator`, and keeps all placements and remarks."""

    def __init__(self, base, calculator):
        self.base, self.calculator = base, calculator
        self.superseded, self.rounds, self.remarks = {}, [], []

    def remark(self, line):
        self.remarks.append(line)

    def __call__(self, placements, on=None):
        self.rounds.append(placements)
        setups = [place.applied_to(on or self.base) for place in placements]
        return [self._answer(index, setup.structure) for index, setup in enumerate(setups)]

    def _answer(self, index, structure):
        atoms = Atoms(structure.numbers, structure.positions * Bohr, cell=structure.cell * Bohr)
        atoms.pbc, atoms.calc = structure.pbc, self.calculator
        energy, is_crystal = atoms.get_potential_energy() / Hartree, all(structure.pbc)
        return Answer(
            index=index,
            positions=structure.positions,
            cell=structure.cell,
            energy=energy,
            zero_smearing_energy=energy,
            forces=atoms.get_forces() * Bohr / Hartree,
            stress=atoms.get_stress(voigt=False) * Bohr**3 / Hartree if is_crystal else None,
            absolute_magnetization=self.calculator.results.get("magmom", 0.0),
        )


def settings_of(atoms, **tables):
    """An input for these atoms, in a method that is quick to set up."""
    is_simple = set(atoms.symbols) <= {"Al", "Na"}
    method = {"name": "wang-teter"} if is_simple else {"name": "kohn-sham", "cutoff": 5}
    system = {"structure": atoms} | tables.pop("system", {})
    return validate(Settings, {"system": system, "method": method} | tables)


def computed(study, atoms, calculator=None, **tables):
    """The attributes and variables of a study's result, its `base` and its `solve`."""
    comparison = study(settings := settings_of(atoms, **tables))
    solve = ModelSolve(base := comparison.base(settings), calculator or EMT())
    result = comparison.compute(base, solve)
    values = {name: np.asarray(variable.data) for name, variable in result.variables.items()}
    return SimpleNamespace(**result.attributes, **values, base=base, solve=solve)
