"""A density and a potential, each as a set of named parts.

| Part | In a `Density` | In a `Potential`, as the operator on an orbital |
|---|---|---|
| "density" | n = Σ f |ψ|² | V |
| "tau" | τ = ½ Σ f |∇ψ|² | −½ ∇·v∇ |
| any other name | On each atom, n_mn = Σ f ⟨p_m|ψ⟩⟨ψ|p_n⟩ | Σ |p_m⟩ v_mn ⟨p_n| |

A potential's part is the energy's derivative by the density's part of the same name. With spin,
each part has a companion "spin_…". In a density that is up minus down, and in a potential half
of that difference, so that the two spins feel V ± B.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

from stdask.parallel.field import Field, integral
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.pseudopotentials.species import RadialFunction
from stdask.terms.spin import BySpin, sum_and_difference

DENSITY, TAU, SPIN = "density", "tau", "spin_"


class AtomShell(NamedTuple):
    """The functions p_m = R(r) Y_lm on one atom, in the order of `orbitals.harmonics`."""

    angular_momentum: int
    radial: RadialFunction


Projection = Sequence[AtomShell | None]
"""For each species, the shell on which an occupation matrix is defined, if it has one.

The matrices are a real field of one block, atoms × M × M. M is the size of the largest shell, and
smaller shells are padded with zeros.
"""


def is_on_grid(name: str) -> bool:
    """Whether the part of this name is a function on the grid, and not a matrix on each atom."""
    return name.removeprefix(SPIN) in (DENSITY, TAU)


@dataclass(frozen=True, eq=False)
class Parts:
    """The base of `Density` and `Potential`: fields by name. All of its methods are lazy."""

    parts: Mapping[str, Field] = field(default_factory=dict)
    _share_of_a_spin: ClassVar[float]

    @classmethod
    def of(cls, total: Field, spin: Field | None = None, *, name: str = DENSITY) -> Self:
        return cls({name: total} if spin is None else {name: total, SPIN + name: spin})

    @classmethod
    def of_spins(cls, spins: BySpin, name: str = DENSITY) -> Self:
        """The part `name` and its "spin_…" companion, from the fields of spin up and spin down."""
        return cls.of(*sum_and_difference(spins, 0.5 / cls._share_of_a_spin), name=name)

    def by_spin(self, name: str = DENSITY) -> BySpin:
        """The named part as the fields of spin up and spin down; without spin, as one field."""
        return sum_and_difference(self.named(name), self._share_of_a_spin)

    def named(self, name: str = DENSITY) -> tuple[Field, ...]:
        """The part of this name, followed by its spin companion if there is one."""
        return tuple(self.parts[key] for key in (name, SPIN + name) if key in self.parts)

    @property
    def total(self) -> Field:
        """The density n of both spins together, or the potential V that both feel."""
        return self.parts[DENSITY]

    @property
    def spin(self) -> Field | None:
        """The spin density m = n↑ − n↓, or the spin potential B. None without spin."""
        return self.parts.get(SPIN + DENSITY)

    @property
    def spins(self) -> int:
        return len(self.named())

    @property
    def layout(self) -> Layout:
        return self.total.layout

    @property
    def further_names(self) -> list[str]:
        """The names of the parts beyond "density", without their spin companions."""
        return [name for name in self.parts if name != DENSITY and not name.startswith(SPIN)]

    @property
    def fields(self) -> list[Field]:
        return list(self.parts.values())

    def map(self, function: Callable[..., Any], *arguments: Any) -> Self:
        """Map each part. A `Parts` argument, even in a list, gives its part of the same name."""
        return type(self)(
            {
                name: part.map(function, *(_part_of(argument, name) for argument in arguments))
                for name, part in self.parts.items()
            }
        )

    def on_grid(self, change: Callable[[Field], Field]) -> Self:
        """A copy with `change` applied to each part on the grid, but not to the atoms' matrices."""
        parts = self.parts.items()
        return type(self)({key: change(part) if is_on_grid(key) else part for key, part in parts})

    def __or__(self, other: Self) -> Self:
        """The union of both sets of parts. Where a name is in both, the right-hand part wins."""
        return type(self)({**self.parts, **other.parts})


class Potential(Parts):
    """The derivatives of an energy by the parts of a density. A missing part is zero."""

    _share_of_a_spin = 1.0


class Density(Parts):
    """The sums over orbitals on which the energy's terms depend: n, and perhaps τ or matrices."""

    _share_of_a_spin = 0.5

    def energy_in(self, potential: Potential, point_volume: float) -> Lazy:
        """The density's energy in the potential: ∫ V n, plus the like for each further part."""
        energies = []
        for name in (DENSITY, *potential.further_names):
            if factors := potential.named(name):
                weight = point_volume if is_on_grid(name) else 1.0
                energies.append(integral(self.named(name)[: len(factors)], factors, weight))
        return total(energies)


def _part_of(argument: Any, name: str) -> Any:
    if isinstance(argument, list):
        return [_part_of(entry, name) for entry in argument]
    return argument.parts[name] if isinstance(argument, Parts) else argument
