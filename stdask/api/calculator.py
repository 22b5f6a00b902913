"""`stdask.Calculator`: stdask as a calculator of ASE."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from ase import Atoms
from ase.calculators import calculator as ase
from ase.dft.kpoints import BandPath
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from stdask.api.ase_input import changes_between, checked_tables, followed, settings_for
from stdask.api.ase_levels import LevelMethods, as_missing_property
from stdask.api.executor import executor_for
from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.advice import advice
from stdask.job.fixed_potential import FixedPotential
from stdask.job.observables.dipole import density_for_dipole, dipole
from stdask.job.observables.forces import forces_and_stress, why_no_forces
from stdask.job.run import Observer, Run
from stdask.job.start import with_start
from stdask.job.stepping.cycle import Cycle
from stdask.orbitals.occupations import zero_smearing_energy
from stdask.parallel.executor import Executor
from stdask.scf.state import Iteration
from stdask.setup.moving import MovingSetup
from stdask.setup.resolve import resolve

if TYPE_CHECKING:
    from distributed import Client

_ALWAYS = ["energy", "free_energy", "magmom", "magmoms", "charges", "dipole"]
_DERIVATIVES = ["forces", "stress"]


@dataclass(eq=False)
class _Memory:
    """The state that the calculator keeps from one call to the next."""

    atoms: Atoms
    cycle: Cycle
    solved: tuple[Calculation, Iteration] | None = None
    fixed: FixedPotential | None = None
    """The potential of `solved`, once its levels have been asked for."""


class Calculator(LevelMethods, ase.Calculator):
    """Energies, forces, stress, charges and levels for ASE, in eV and Å.

    The grid, the density and the orbitals are kept between calls, and follow the atoms. `energy`
    is extrapolated to zero smearing; forces and stress are the derivatives of `free_energy`.

    Args:
        client: The Dask cluster to work on. Without it the work is done in this process.
        atoms: Atoms to attach the calculator to.
        tables: `system`, `method`, `interaction`, `grid` and `scf`, as in an input file, where a
            bare number is in Hartree atomic units. The atoms take the place of `structure`.
    """

    implemented_properties = _ALWAYS + _DERIVATIVES

    def __init__(
        self,
        *,
        client: "Client | None" = None,
        atoms: Atoms | None = None,
        **tables: Mapping[str, Any] | None,
    ) -> None:
        self._client, self._settings = client, checked_tables({})
        self._executor: Executor | None = None
        self._memory: _Memory | None = None
        super().__init__(atoms=atoms)
        self.set(client=client, **tables)

    def set(self, **tables: Any) -> dict[str, Any]:
        """Replace whole tables, the client or the `bandpath`, and return the changed tables.

        A `method` without a `name` only amends the earlier one, lest it select the default method.
        """
        client, path = tables.pop("client", self._client), tables.pop("bandpath", self._bandpath)
        if not isinstance(path, BandPath | None):
            raise InputError("bandpath: must be a BandPath, as from atoms.cell.bandpath()")
        given: dict[str, Any] = {
            name.lower(): {} if table is None else table for name, table in tables.items()
        }
        method = given.get("method")
        if isinstance(method, Mapping) and "name" not in map(str.lower, map(str, method)):
            given["method"] = {**self.parameters.get("method", {}), **method}
        settings, before = checked_tables({**self.parameters, **given}), self._settings
        if client is not self._client or self._executor is None:
            self._executor, self._client, self._memory = executor_for(client), client, None
        self._settings, self._bandpath = settings, path
        self.parameters.update({name: _copied(table) for name, table in given.items()})
        self.implemented_properties = _ALWAYS + ([] if why_no_forces(settings) else _DERIVATIVES)
        changed = {
            name: table
            for name, table in given.items()
            if _keys(getattr(settings, name)) != _keys(getattr(before, name))
        }
        if changed:
            self.reset()
        return changed

    def reset(self) -> None:
        """Forget the results, the grid, the density and the orbitals."""
        super().reset()
        self._memory = None

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        return changes_between(self.atoms, atoms, tol)

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        if name in _DERIVATIVES and (reason := why_no_forces(self._settings)):
            raise ase.PropertyNotImplementedError(reason)
        return super().get_property(name, atoms, allow_calculation)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = tuple(ase.all_changes),
    ) -> None:
        """Solve for `properties`. ASE's `system_changes` may list too much, and is ignored."""
        atoms = self.atoms if atoms is None else atoms
        if atoms is None:
            raise ase.CalculatorSetupError("there are no atoms; attach the calculator to some")
        wanted = frozenset(properties or ())
        if wanted & set(_DERIVATIVES) and (reason := why_no_forces(self._settings)):
            raise ase.PropertyNotImplementedError(reason)
        self._executor = self._executor or executor_for(self._client)
        memory = self._follow(atoms, self._executor)
        cycle, pbc = memory.cycle, memory.cycle.moving.structure.pbc
        if "stress" in wanted and not any(pbc):
            raise ase.PropertyNotImplementedError(
                "an open box has no stress; for a crystal, give the atoms a cell and pbc=True"
            )
        if "dipole" in wanted and all(pbc):
            raise ase.PropertyNotImplementedError(
                "a periodic cell has no dipole; for a molecule, give the atoms pbc=False"
            )
        run = Run(cycle.moving.current, self._executor, Observer(), warned=cycle.warned)
        run.warn(cycle.moving.doubts())
        cycle.despite_losses(run, lambda: self._attempt(run, memory, wanted))

    def get_fermi_level(self) -> float:
        """The chemical potential of the last calculation."""
        if not (self._memory and self._memory.solved):
            raise ase.PropertyNotPresent("fermi_level: nothing has been calculated yet")
        return self._memory.solved[1].record.mu * Hartree

    def get_fermi_levels(self) -> Array:
        """The chemical potential of each spin. They differ only if the magnetization is fixed."""
        mu = self.get_fermi_level()
        assert self._memory and self._memory.solved
        known, keys = self._memory.solved[1].record.diagnostics, ("mu_up", "mu_down")
        return np.array([known[key] * Hartree if key in known else mu for key in keys])

    def get_number_of_iterations(self) -> int:
        """The number of iterations of the last self-consistent loop."""
        solved = self._memory and self._memory.solved
        return len(solved[1].state.records) if solved else 0

    def get_spin_polarized(self) -> bool:
        settings = self._memory.cycle.moving.current.settings if self._memory else self._settings
        return bool(settings.system.spin)

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """The keys that were given, in atomic units, as ASE's trajectories store them."""
        values = self._settings.as_json()
        return {
            name: {key: values[name][key] for key in _keys(getattr(self._settings, name))}
            for name in self.parameters
        }

    def __getstate__(self) -> dict[str, Any]:
        """The state without the workers and their fields, which cannot be pickled."""
        return vars(self) | {"_client": None, "_executor": None, "_memory": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy has the same client and results, but no density."""
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(self.__getstate__(), memo), _client=self._client)
        return twin

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def _last(self) -> tuple[Calculation, FixedPotential]:
        if not ((memory := self._memory) and memory.solved):
            raise ase.PropertyNotPresent("levels: nothing has been calculated yet")
        with as_missing_property():
            memory.fixed = memory.fixed or FixedPotential.of_run(*memory.solved)
        return memory.solved[0], memory.fixed

    def _get_name(self) -> str:
        return "stdask"

    def _follow(self, atoms: Atoms, executor: Executor) -> _Memory:
        memory = self._memory
        if not memory or changes_between(memory.atoms, atoms):
            self.atoms, self.results = None, {}
            if memory and (moved := followed(memory.cycle.moving, memory.atoms, atoms)):
                cycle = replace(memory.cycle, moving=moved)
            else:
                setup = resolve(settings_for(self._settings, atoms))
                cycle = Cycle(MovingSetup.of(with_start(setup, executor)))
            memory = self._memory = _Memory(atoms.copy(), cycle)
        self.atoms = atoms.copy()
        return memory

    def _attempt(self, run: Run, memory: _Memory, wanted: frozenset[str]) -> None:
        """Fill `results`. The solution enters `memory` last, lest it outlive a lost worker."""
        solved, memory.solved, memory.fixed = memory.solved, None, None
        calculation, last = solved or _converged(run, memory.cycle)
        record, method = last.record, run.setup.settings.method
        entropy_term = record.diagnostics.get("entropy_term", 0.0)
        energy = zero_smearing_energy(
            record.energy, entropy_term, method.occupation, method.smearing
        )
        self.results.update(
            energy=energy * Hartree,
            free_energy=record.energy * Hartree,
            magmom=record.diagnostics.get("magnetization", 0.0),
        )
        if "magmoms" in wanted:
            self.results["magmoms"] = calculation.local_moments(last.density)
        if "charges" in wanted:
            self.results["charges"] = calculation.charges(last.density)
        if "dipole" in wanted and (ions := run.setup.ions):
            density = density_for_dipole(last, run.setup.grid, calculation.symmetry)
            self.results["dipole"] = dipole(density, ions, run.setup.grid, run.executor) * Bohr
        if wanted & set(_DERIVATIVES):
            forces, stress = forces_and_stress(calculation, last)
            self.results["forces"] = forces * (Hartree / Bohr)
            if stress is not None:
                assert self.atoms is not None
                # Along open axes the box may differ from ASE's cell, whose volume counts.
                if not all(run.setup.grid.pbc) and (volume := self.atoms.cell.volume):
                    stress *= run.setup.grid.volume * Bohr**3 / volume
                self.results["stress"] = full_3x3_to_voigt_6_stress(stress) * (Hartree / Bohr**3)
        memory.solved = calculation, last


def _converged(run: Run, cycle: Cycle) -> tuple[Calculation, Iteration]:
    run.start = cycle.warm_state(run.executor)
    calculation, last = cycle.solve(run)
    if not last.record.converged:
        residuals = [record.residual for record in last.state.records]
        remedy = advice({"settings": run.setup.resolved_settings(run.layout)}, residuals)
        raise ase.SCFError(remedy.replace("continue with --resume, or ", ""))
    run.warn_of_doubts(calculation, last)
    cycle.remember(last, run.executor)
    return calculation, last


def _keys(table: Any) -> dict[str, Any]:
    """The keys of a table that were given, with their checked values."""
    return {key: getattr(table, key) for key in sorted(table.model_fields_set - {"structure"})}


def _copied(table: Any) -> Any:
    """A copy that later edits of the caller's dict do not reach. Functions are not copied."""
    if isinstance(table, Mapping):
        return {key: _copied(value) for key, value in table.items()}
    return copy.copy(table) if isinstance(table, list | np.ndarray) else table
