"""What docs/architecture.md names exists, and its recipes work as they are written."""

import dataclasses
import pkgutil
import re
import sys
from importlib import import_module
from types import ModuleType

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.fd import calculate_numerical_stress
from ase.units import GPa
from manual import ROOT, blocks

import stdask
from stdask import terms
from stdask.input import methods
from stdask.input.input_file import load_settings
from stdask.job import assemble
from stdask.job.run import Observer, solve
from stdask.parallel.executor import Threads
from stdask.parallel.lazy import Lazy
from stdask.pseudopotentials.resolution import Spacings
from stdask.setup.resolve import resolve
from stdask.solvers.cost import PassCost
from stdask.solvers.description import Description
from stdask.solvers.family import Family
from stdask.solvers.interface import MixedMethod, Solution, Solver
from stdask.system.grid import Grid
from stdask.terms.parts import Density

PAGE = ROOT / "docs" / "architecture.md"
PROSE = re.sub(r"(?s)```.*?```", "", PAGE.read_text("utf-8"))


def recipe(start):
    [text] = (text for _, text in blocks(PAGE) if start in text)
    return text


def test_every_file_that_it_names_exists():
    present = [f"/{path.relative_to(ROOT)}" for path in (ROOT / "stdask").rglob("*.py")]
    for name in re.findall(r"`([\w/]+\.(?:py|zip))`", PROSE):
        assert (ROOT / name).exists() or any(path.endswith(f"/{name}") for path in present), name


def test_every_dotted_name_exists():
    sources = {path: path.read_text("utf-8") for path in (ROOT / "stdask").rglob("*.py")}
    names = re.findall(r"`(\w+(?:\.\w+)+)(?:\(.*?\))?`", PROSE)
    for name in (name for name in names if not re.search(r"\.(py|x)$|^dask\.", name)):
        module = "stdask"
        if name[0].isupper():
            [path] = (
                p
                for p, text in sources.items()
                if re.search(rf"class {name.split('.')[0]}\b", text)
            )
            module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        assert pkgutil.resolve_name(f"{module}.{name}")


def test_the_term_gives_a_kohn_sham_run_its_energy_and_stress(monkeypatch):
    names = vars(terms) | {"dataclass": dataclasses.dataclass, "np": np}
    names |= {"Grid": Grid, "Lazy": Lazy}
    exec(recipe("class Contact"), names)
    usual = assemble._exchange_correlation
    monkeypatch.setattr(
        assemble,
        "_exchange_correlation",
        lambda setup, layout: [*usual(setup, layout), names["Contact"](2.0, setup.grid)],
    )
    atoms, system = bulk("Al"), {"pseudopotentials": "builtin"}
    method = {"name": "kohn-sham", "cutoff": 8, "kpoints": [1, 1, 1]}
    result = stdask.run({"system": system | {"structure": atoms}, "method": method})
    expected = float((result.density**2).mean()) * abs(np.linalg.det(result.cell))
    assert result.energy_parts["contact"] == pytest.approx(expected, rel=1e-4)
    atoms.calc = stdask.Calculator(system=system, method=method)
    numerical = calculate_numerical_stress(atoms, eps=1e-5)
    assert atoms.get_stress() / GPa == pytest.approx(numerical / GPa, abs=0.1)


class Even(Family, MixedMethod, Solver):
    """The least that a solver can be: all particles spread evenly, with no kinetic energy."""

    has_orbitals, description = False, Description

    def has_forces(self, settings):
        return False

    def spacings(self, settings, species):
        return Spacings(0.5, 1.0), "nothing"

    def method(self, settings, fermions):
        self.fermions = fermions
        return self

    def solver(self, fermions, runner, advance=None):
        self.runner = runner
        return self

    def solve(self, potential, state, tolerance, residual):
        grid, count = self.fermions.grid, self.fermions.filling.particles
        density = Density.of(potential.total.map(np.full_like, count / grid.volume))
        [energy] = self.runner.run(density.energy_in(potential, grid.point_volume))
        return Solution(density, density.total, 0.0, count, energy, None, True, {"one": 1})

    def load_state(self, stored, same_grid):
        return None

    def cost(self, method, fermions, layout, cores, threads):
        return PassCost(tasks=len(layout), iterations=3)


def test_a_solver_is_a_folder_and_a_line(monkeypatch):
    listed = {}
    exec(recipe("SOLVERS ="), listed)
    assert listed["SOLVERS"] == methods.SOLVERS
    assert all(import_module(f"{package}.choice").FAMILY for package in methods.SOLVERS)

    choice = ModuleType("even.choice")
    choice.FAMILY = Even()
    monkeypatch.setitem(sys.modules, "even.choice", choice)
    monkeypatch.setitem(methods.SOLVERS, "even", ("even",))
    settings = load_settings({"system": {"structure": bulk("Al")}})
    # The names that an input may have were fixed at import.
    method = settings.method.model_copy(update={"name": "even"})
    result = solve(resolve(settings.model_copy(update={"method": method})), Threads(1), Observer())
    assert result.converged and result.method == "even"
    assert result.energy_parts["hartree"] == pytest.approx(0, abs=1e-9)
