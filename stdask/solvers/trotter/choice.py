"""The [method] table, resolved into a factorization, a gas and a halo."""

from collections.abc import Sequence

from stdask.input.settings import MethodSettings
from stdask.pseudopotentials.resolution import Spacings, spacings_for
from stdask.pseudopotentials.species import Species
from stdask.solvers.interface import Family, Fermions
from stdask.solvers.trotter.coefficients import chosen_factors
from stdask.solvers.trotter.factorizations import FACTORIZATIONS
from stdask.solvers.trotter.method import TrotterMethod
from stdask.solvers.trotter.quadrature import TimeIntegral, automatic_halo
from stdask.system.fermi_gas import FermiGas


class TrotterFamily(Family):
    """The orbital-free methods of the paper."""

    has_orbitals = False

    def spacings(
        self, settings: MethodSettings, species: Sequence[Species]
    ) -> tuple[Spacings, str] | None:
        if not species:
            return None
        needs = {one.symbol: spacings_for(one) for one in species}
        hardest = min(needs, key=needs.__getitem__)
        coarsest = min(one.coarsest for one in needs.values())
        return Spacings(needs[hardest].good, coarsest), f"the potential of {hardest}"

    def method(self, settings: MethodSettings, fermions: Fermions) -> TrotterMethod:
        dimension = fermions.grid.dimension
        halo = automatic_halo(dimension, fermions.wave_number, fermions.ions is not None)
        return TrotterMethod(time_integral(settings, dimension, halo))


FAMILY = TrotterFamily()


def time_integral(
    settings: MethodSettings, dimension: int, default_halo: float | None
) -> TimeIntegral:
    factors, name = chosen_factors(settings), settings.name
    factorization = factors.factorization(name) if factors else FACTORIZATIONS[name]
    halo = default_halo if settings.halo == "auto" else settings.halo
    gas = FermiGas(dimension, settings.smearing, settings.occupation)
    halo = 0.0 if factorization.is_local else halo
    return TimeIntegral(factorization, gas, halo, settings.accuracy)
