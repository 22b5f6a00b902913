"""The [method] table, resolved into a factorization, a gas and a halo."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from stdask.errors import InputError
from stdask.input.settings import MethodSettings
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.resolution import Spacings, hardest_spacings, spacings_for
from stdask.pseudopotentials.species import Species
from stdask.solvers.cost import PassCost
from stdask.solvers.description import Description
from stdask.solvers.family import Family
from stdask.solvers.interface import Fermions
from stdask.solvers.trotter.coefficients import chosen_factors, error_coefficient
from stdask.solvers.trotter.cost import kernel_cost, pass_cost
from stdask.solvers.trotter.factorizations import FACTORIZATIONS
from stdask.solvers.trotter.method import SMOOTHING_SMEARING, TrotterMethod
from stdask.solvers.trotter.quadrature import TimeIntegral, automatic_halo
from stdask.system.elements import NONMETALS
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid
from stdask.system.potentials import numbers

# A halo is refused if one kernel would take longer to make, because a run makes dozens.
_LONGEST_KERNEL_SECONDS = 1.5
# In hartree: an ion with a well this deep binds molecules, below a k_B T of about 4.5 eV.
_DEEP_WELL, _BONDING_TEMPERATURE = 1.0, 0.165
_ANION_VALENCE = 5
# In cold matter, the forces on a repulsive core of this valence or more ripple by up to 0.12 eV/Å
# as it crosses the grid of the other methods. This share of that spacing leaves about 0.03.
_RIPPLING_VALENCE, _FINER_FOR_FORCES = 3, 0.83


class TrotterDescription(Description[TrotterMethod]):
    """The factors, the halo and the accuracy of one of the paper's methods."""

    column = ("nodes", "time_nodes")

    def resolved(self) -> dict[str, Any]:
        halo = self.method.integral.halo or 0.0
        return {"halo": "inf" if np.isinf(halo) else halo}

    def attributes(self) -> dict[str, Any]:
        return {"error_coefficient": error_coefficient(self.settings)}

    def physics(self) -> dict[str, object]:
        return {
            "z": (self.settings.z or 0.0) if self.settings.name == "st5" else None,
            "coefficients": self.settings.coefficients,
            # An automatic halo has last digits in which two machines may differ.
            "halo": f"{self.method.integral.halo:.5g}",
            "accuracy": self.settings.accuracy,
        }

    def rows(self) -> list[tuple[str, str]]:
        if not (delta := error_coefficient(self.settings)):
            return []
        factors = chosen_factors(self.settings)
        x = factors and numbers(np.round([factors.x1, factors.x2, factors.x3, factors.x4], 5))
        return [("factors", f"{f'x = {x}, ' if x else ''}error coefficient {delta:.5g}")]

    def doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        error, integral = diagnostics["quadrature_error"], self.method.integral
        return [integral.accuracy_warning(error)] if error > integral.accuracy else []


class TrotterFamily(Family):
    """The orbital-free methods of the paper."""

    has_orbitals = False
    description = TrotterDescription

    def has_forces(self, settings: MethodSettings) -> bool:
        return FACTORIZATIONS[settings.name].is_variational

    def spacings(
        self, settings: MethodSettings, species: Sequence[Species]
    ) -> tuple[Spacings, str] | None:
        needs = hardest_spacings(species)
        if not (needs and self.has_forces(settings) and settings.smearing < SMOOTHING_SMEARING):
            return needs
        (spacings, who), rippling = needs, filter(_has_rippling_core, species)
        finer = (_FINER_FOR_FORCES * spacings_for(ion).good for ion in rippling)
        return spacings._replace(good=min([spacings.good, *finer])), who

    def input_doubts(self, settings: MethodSettings, species: Sequence[Species]) -> list[str]:
        deep = [ion.symbol for ion in species if _forms_bonds(ion, len(species) > 1)]
        is_cool = (settings.temperature or 0.0) < _BONDING_TEMPERATURE
        if not (deep and is_cool and self.has_forces(settings)):
            return []
        return [
            f'"{settings.name}" does not describe the bonds that {deep[0]} forms below about 5 eV, '
            'so the forces may be wrong by their own size; take "kohn-sham"'
        ]

    def method(self, settings: MethodSettings, fermions: Fermions) -> TrotterMethod:
        dimension = fermions.grid.dimension
        halo = automatic_halo(dimension, fermions.wave_number, fermions.ions is not None)
        integral = time_integral(settings, dimension, halo)
        if settings.halo != "auto" and not integral.factorization.is_variational:
            _check_halo(integral.halo or 0.0, fermions.grid)
        return TrotterMethod.of(integral, fermions)

    def cost(
        self, method: TrotterMethod, fermions: Fermions, layout: Layout, cores: int, threads: int
    ) -> PassCost:
        fermions = replace(fermions, grid=method.grid(fermions))
        return pass_cost(method.integral, fermions, layout, cores, threads)

    def restored(
        self, settings: MethodSettings, fermions: Fermions, facts: Mapping[str, Any]
    ) -> TrotterMethod:
        """The stored method. Its halo may have been automatic, so its length is not checked."""
        return TrotterMethod.of(time_integral(settings, fermions.grid.dimension, None), fermions)


FAMILY = TrotterFamily()


def _has_rippling_core(ion: Species) -> bool:
    return ion.valence >= _RIPPLING_VALENCE and not ion.is_well


def _forms_bonds(ion: Species, is_in_compound: bool) -> bool:
    """Whether the ion binds molecules, or is an anion such as arsenic in GaAs."""
    if ion.symbol not in NONMETALS and ion.valence < atomic_numbers[ion.symbol]:
        return False
    return ion.potential[0] < -_DEEP_WELL or (is_in_compound and ion.valence >= _ANION_VALENCE)


def _check_halo(halo: float, grid: Grid) -> None:
    """Refuse a halo far beyond the cell, where inf does the same at no cost."""
    longest = float((grid.spacing * grid.shape).max())
    if halo > 3 * longest and kernel_cost(grid, halo)[0] > _LONGEST_KERNEL_SECONDS:
        raise InputError(
            f"method.halo: {halo:g} bohr is {halo / longest:.3g} times the cell, and so long a "
            "kernel takes minutes and gigabytes to make; for no truncation, write halo = inf"
        )


def time_integral(
    settings: MethodSettings, dimension: int, default_halo: float | None
) -> TimeIntegral:
    factors, name = chosen_factors(settings), settings.name
    factorization = factors.factorization(name) if factors else FACTORIZATIONS[name]
    halo = default_halo if settings.halo == "auto" else settings.halo
    gas = FermiGas(dimension, settings.smearing, settings.occupation)
    halo = 0.0 if factorization.is_local else halo
    return TimeIntegral(factorization, gas, halo, settings.accuracy)
