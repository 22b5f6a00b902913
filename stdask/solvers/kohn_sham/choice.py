"""The [method] table of `kohn-sham`, with its defaults chosen for a system."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase.units import Hartree

from stdask.arrays import Shape
from stdask.bases.basis import Basis
from stdask.bases.choice import choose_bases
from stdask.errors import InputError
from stdask.input.basis import PLANE_WAVES
from stdask.input.settings import MethodSettings
from stdask.orbitals.kpoints import lattice_offsets
from stdask.orbitals.occupations import BROAD_WIDTH, NARROW_WIDTH, Smearing
from stdask.orbitals.pseudo_atom import default_cutoff
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.resolution import Spacings
from stdask.pseudopotentials.species import Species
from stdask.solvers.cost import PassCost
from stdask.solvers.family import Family
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham import hot
from stdask.solvers.kohn_sham.atomic_orbitals import method as atomic_orbitals
from stdask.solvers.kohn_sham.atomic_orbitals.choice import cheapest
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.method import ClusterMethod
from stdask.solvers.kohn_sham.atomic_orbitals.cost import atomic_orbital_cost
from stdask.solvers.kohn_sham.atomic_orbitals.surface import surface_atoms
from stdask.solvers.kohn_sham.default_mesh import default_mesh, offsets_beside_gamma
from stdask.solvers.kohn_sham.description import KohnShamDescription
from stdask.solvers.kohn_sham.filling import least_smearing, particle_count
from stdask.solvers.kohn_sham.matter import Matter, has_charged_groups, looks_metallic
from stdask.solvers.kohn_sham.method import MOST_KPOINTS, KohnSham
from stdask.solvers.kohn_sham.plane_waves import method as plane_waves
from stdask.solvers.kohn_sham.plane_waves.cost import plane_wave_cost
from stdask.solvers.kohn_sham.plane_waves.partition import choose_cuts
from stdask.solvers.kohn_sham.plane_waves.waves import typical_count
from stdask.solvers.kohn_sham.restored import restored
from stdask.system.grid import Grid

# A cutoff is doubted if it lies beyond both a share of the default and a value in hartree. Quick
# trials and tests of convergence stay within them; rydbergs written as eV and a bare eV do not.
_LEAST_CUTOFF_SHARE, _MOST_CUTOFF_SHARE = 0.23, 4.0
_LEAST_CUTOFF, _MOST_CUTOFF = 4.5, 100.0


class KohnShamFamily(Family):
    """The Kohn–Sham method, in plane waves or in atomic orbitals."""

    has_orbitals = True
    description = KohnShamDescription
    restored = staticmethod(restored)

    def reach_share(self, settings: MethodSettings) -> float:
        return atomic_orbitals.REACH_SHARE if has_atomic_orbitals(settings) else 1.0

    def spacings(
        self, settings: MethodSettings, species: Sequence[Species]
    ) -> tuple[Spacings, str] | None:
        if cutoff := settings.cutoff:
            # A grid that is too coarse for it is refused below, and needs no warning.
            return Spacings(_spacing(settings, cutoff), math.inf), f"a cutoff of {cutoff:g} Ha"
        if not species:
            return None
        cutoff, symbol = _highest_cutoff(species)
        spacing = _spacing(settings, cutoff + hot.added_cutoff(settings))
        return Spacings(spacing, 1.05 * spacing), f"the orbitals of {symbol}"

    def check_new_run(self, settings: MethodSettings, fermions: Fermions) -> None:
        if has_atomic_orbitals(settings):
            hot.check_atomic_orbitals(settings)
        elif settings.is_hot:
            hot.check_cutoff(_cutoff(settings, fermions), settings, fermions)

    def input_doubts(self, settings: MethodSettings, species: Sequence[Species]) -> list[str]:
        if not (cutoff := settings.cutoff):
            return []
        wanted, symbol = _highest_cutoff(species)
        wanted += hot.added_cutoff(settings)
        given = f"method.cutoff is {cutoff:.4g} hartree, or {cutoff * Hartree:.4g} eV"
        needed = f"the {wanted:g} hartree that {symbol} needs"
        if cutoff < min(_LEAST_CUTOFF, _LEAST_CUTOFF_SHARE * wanted):
            return [f"{given}, and far below {needed}; check its unit"]
        if cutoff >= max(_MOST_CUTOFF, _MOST_CUTOFF_SHARE * wanted):
            return [f'{given}, and far above {needed}; check its unit, as in "{cutoff:.4g} eV"']
        return []

    def completed(self, settings: MethodSettings, fermions: Fermions) -> MethodSettings:
        is_metal = settings.metal
        if is_metal is None:
            is_metal = settings.is_hot or looks_metallic(fermions)
        keys: dict[str, object] = {"metal": is_metal}
        if "smearing" not in settings.model_fields_set:
            may_lack_gap = is_metal or has_charged_groups(fermions)
            keys["smearing"] = BROAD_WIDTH if may_lack_gap else NARROW_WIDTH
        return settings.model_copy(update=keys)

    def method(self, settings: MethodSettings, fermions: Fermions) -> KohnSham:
        grid, cutoff = fermions.grid, _cutoff(settings, fermions)
        smearing = Smearing(max(settings.smearing, least_smearing(fermions)), settings.occupation)
        mesh = _given_mesh(settings, grid) or default_mesh(
            fermions, settings.smearing, smearing.is_hot
        )
        cores = _given_cores(settings, grid)
        halo = None if settings.halo == "auto" else settings.halo
        method: KohnSham
        if has_atomic_orbitals(settings):
            bases = _bases(settings, fermions)
            whole = atomic_orbitals.AtomicOrbitalMethod(
                first=fermions, cutoff=cutoff, smearing=smearing, mesh=mesh, bases=bases
            )
            if fermions.ions and settings.tails is not False:
                whole = whole.with_tails(surface_atoms(fermions.ions, grid))
            method = cheapest(whole, cores, halo)
            if isinstance(method, ClusterMethod):
                return method
        else:
            cuts = choose_cuts(fermions, cutoff, smearing, mesh, cores, halo)
            method = plane_waves.PlaneWaveMethod(
                first=fermions, cutoff=cutoff, smearing=smearing, mesh=mesh, cuts=cuts
            )
        is_cut = [count > 1 for count in method.counts]
        mesh = tuple(1 if cut else count for count, cut in zip(mesh, is_cut, strict=True))
        offsets = lattice_offsets(grid.cell, mesh, is_cut) if fermions.ions else ()
        if max(mesh) == 1 and not (settings.kpoints or method.is_cut):
            offsets = offsets_beside_gamma(fermions)
        return replace(method, mesh=mesh, offsets=offsets)

    def cost(
        self, method: KohnSham, fermions: Fermions, layout: Layout, cores: int, threads: int
    ) -> PassCost:
        if isinstance(method, atomic_orbitals.AtomicOrbitalMethod):
            return atomic_orbital_cost(method, fermions, cores, threads)
        return plane_wave_cost(method, fermions, cores, threads)

    def kind_of_matter(self, fermions: Fermions) -> str | None:
        return Matter.of(fermions.ions, fermions.grid.cell).gap.value if fermions.ions else None


FAMILY = KohnShamFamily()


def has_atomic_orbitals(settings: MethodSettings) -> bool:
    return settings.basis not in (None, PLANE_WAVES)


def _spacing(settings: MethodSettings, cutoff: float) -> float:
    basis = atomic_orbitals if has_atomic_orbitals(settings) else plane_waves
    return basis.grid_spacing(cutoff)


def _highest_cutoff(species: Sequence[Species]) -> tuple[float, str]:
    """The highest default cutoff, and the symbol of the element that needs it."""
    return max((default_cutoff(element), element.symbol) for element in species)


def _cutoff(settings: MethodSettings, fermions: Fermions) -> float:
    grid = fermions.grid
    held = (_spacing(settings, 1.0) / float(grid.spacing.max())) ** 2
    wanted = held
    if fermions.ions:
        wanted = _highest_cutoff(fermions.ions.species)[0] + hot.added_cutoff(settings)
    cutoff = settings.cutoff or min(wanted, held * (1 + 1e-5))
    spacing = _spacing(settings, cutoff)
    if (2 * np.floor(grid.spacing * grid.shape / spacing / 2) > grid.shape).any():
        raise InputError(
            f"method.cutoff: {cutoff:g} Ha is beyond the grid, which holds {held:.3g} Ha; it "
            f"needs a spacing of {spacing:.3g} bohr. Leave out grid.spacing and grid.shape"
        )
    if typical_count(grid.volume, cutoff, grid.dimension) < particle_count(fermions):
        raise InputError(
            f"method.cutoff: {cutoff:.3g} Ha gives fewer plane waves than there are particles"
        )
    return cutoff


def _bases(settings: MethodSettings, fermions: Fermions) -> tuple[Basis, ...]:
    assert settings.basis is not None
    if not fermions.ions:
        raise InputError("method.basis: atomic orbitals need atoms, and a model has none")
    return choose_bases(settings.basis, fermions.ions.species)


def _given_mesh(settings: MethodSettings, grid: Grid) -> Shape | None:
    if not (mesh := settings.kpoints):
        return None
    if len(mesh) != grid.dimension:
        raise InputError(f"method.kpoints: needs {grid.dimension} entries, not {len(mesh)}")
    if not any(grid.pbc) and max(mesh) > 1:
        raise InputError("method.kpoints: an open box has no k-points")
    for name, count, periodic in zip("abc", mesh, grid.pbc, strict=False):
        if count > 1 and not periodic:
            raise InputError(f"method.kpoints: {name} is open, and so can have only 1, not {count}")
    if math.prod(mesh) > MOST_KPOINTS:
        raise InputError(f"method.kpoints: {list(mesh)} is over the limit of {MOST_KPOINTS:,}")
    return mesh


def _given_cores(settings: MethodSettings, grid: Grid) -> tuple[float, ...] | None:
    if not isinstance(edges := settings.fragment, tuple):
        return None
    if len(edges) not in (1, grid.dimension):
        raise InputError(f"method.fragment: needs 1 or {grid.dimension} entries, not {len(edges)}")
    return edges * (grid.dimension // len(edges))
