"""The [method] table, resolved into a kinetic functional."""

import math
from collections.abc import Mapping, Sequence

from stdask.errors import InputError
from stdask.input.settings import MethodSettings
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.resolution import Spacings, hardest_spacings
from stdask.pseudopotentials.species import Species
from stdask.solvers.cost import PassCost
from stdask.solvers.description import Description
from stdask.solvers.family import Family
from stdask.solvers.interface import Fermions
from stdask.solvers.kinetic.lkt import Lkt
from stdask.solvers.kinetic.method import KineticMethod
from stdask.solvers.kinetic.wang_teter import WangTeter
from stdask.solvers.kinetic.weizsaecker import WeizsaeckerAndPauli
from stdask.system.filling import GivenParticles

_FUNCTIONALS: dict[str, type[WeizsaeckerAndPauli]] = {"wang-teter": WangTeter, "lkt": Lkt}
# The iterations that are typical at the default tolerance, in a periodic cell and in any other.
_BULK_ITERATIONS, _SURFACE_ITERATIONS = 8, 12
# A functional for bulk is doubted above this share of vacuum. A vacancy or a small void is less.
_MOST_VACUUM = 0.1


class KineticDescription(Description[KineticMethod]):
    """The description of a kinetic functional, which has warnings but no choices."""

    column = ("tries", "evaluations")

    def doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        is_for_bulk = self.method.kind.is_for_bulk
        if not is_for_bulk or (share := diagnostics["vacuum_share"]) <= _MOST_VACUUM:
            return []
        return [
            f"{share:.0%} of the cell is vacuum, for which this functional was not made: its "
            'kernel is that of the mean density, so its energy depends on the box; take "lkt"'
        ]


class KineticFamily(Family):
    """Orbital-free methods whose energy is an explicit functional of the density."""

    has_orbitals = False
    description = KineticDescription
    least_vacuum = 12.0

    def spacings(
        self, settings: MethodSettings, species: Sequence[Species]
    ) -> tuple[Spacings, str] | None:
        if not (hardest := hardest_spacings(species)):
            return None
        ((good, coarsest), name), factor = hardest, _FUNCTIONALS[settings.name].coarseness
        return Spacings(factor * good, factor * coarsest), name

    def method(self, settings: MethodSettings, fermions: Fermions) -> KineticMethod:
        name = f'the method "{settings.name}"'
        if fermions.grid.dimension != 3:
            raise InputError(f"method.name: {name} is for three dimensions only")
        if fermions.spin:
            raise InputError(
                f'system.spin: {name} has none; take "st5" or "kohn-sham", or set spin = false to '
                "leave out a structure's moments"
            )
        if not isinstance(fermions.filling, GivenParticles):
            raise InputError(f"system.mu: {name} needs system.particles instead")
        if settings.smearing:
            raise InputError(f"method.smearing: {name} is for the ground state, and needs none")
        for key in ("halo", "accuracy"):
            if getattr(settings, key) != MethodSettings.model_fields[key].default:
                raise InputError(f"method.{key}: has no meaning for {name}; leave it out")
        return KineticMethod(_FUNCTIONALS[settings.name], float(fermions.grid.spacing.max()))

    def cost(
        self, method: KineticMethod, fermions: Fermions, layout: Layout, cores: int, threads: int
    ) -> PassCost:
        return PassCost(
            tasks=len(layout),
            iterations=_BULK_ITERATIONS if all(fermions.grid.pbc) else _SURFACE_ITERATIONS,
            task_seconds=method.kind.seconds_per_point * math.prod(layout.largest_chunk),
            kept_bytes=method.kind.bytes_per_point * fermions.grid.size,
        )


FAMILY = KineticFamily()
