"""The [method] table, resolved into a kinetic functional."""

from collections.abc import Sequence

from stdask.errors import InputError
from stdask.input.settings import MethodSettings
from stdask.pseudopotentials.resolution import Spacings, hardest_spacings
from stdask.pseudopotentials.species import Species
from stdask.solvers.family import Family
from stdask.solvers.interface import Fermions
from stdask.solvers.kinetic.lkt import Lkt
from stdask.solvers.kinetic.method import KineticMethod
from stdask.solvers.kinetic.wang_teter import WangTeter
from stdask.solvers.kinetic.weizsaecker import WeizsaeckerAndPauli
from stdask.system.filling import GivenParticles

_FUNCTIONALS: dict[str, type[WeizsaeckerAndPauli]] = {"wang-teter": WangTeter, "lkt": Lkt}


class KineticFamily(Family):
    """Orbital-free methods whose energy is an explicit functional of the density."""

    has_orbitals = False
    has_forces = True
    least_vacuum = 12.0

    def spacings(
        self, settings: MethodSettings, species: Sequence[Species]
    ) -> tuple[Spacings, str] | None:
        if not (found := hardest_spacings(species)):
            return None
        (good, coarsest), factor = found[0], _FUNCTIONALS[settings.name].coarseness
        return Spacings(factor * good, factor * coarsest), found[1]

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


FAMILY = KineticFamily()
