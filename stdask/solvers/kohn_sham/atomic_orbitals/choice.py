"""Whether to cut, and into what fragments. This follows from the input alone."""

import math
from collections.abc import Sequence
from typing import Any

from stdask.arrays import Shape
from stdask.bases.basis import function_count
from stdask.errors import InputError
from stdask.solvers.kohn_sham.atomic_orbitals import cost
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.method import LEAST_HALOS, BoxMethod
from stdask.solvers.kohn_sham.atomic_orbitals.clusters import method as clusters
from stdask.solvers.kohn_sham.atomic_orbitals.method import AtomicOrbitalMethod
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import MOST_FUNCTIONS
from stdask.solvers.kohn_sham.cuts.axes import cut_choices
from stdask.solvers.kohn_sham.cuts.surfaces import ROUGH_CUTS, Surfaces
from stdask.solvers.kohn_sham.filling import particle_count
from stdask.solvers.kohn_sham.matter import Matter, is_organic
from stdask.solvers.kohn_sham.timing import ATOMIC_ORBITAL_POWER, WORTH_BOXES, WORTH_CLUSTERS

# The shortest edge that an input may give a core, in bohr.
_LEAST_CORE = 4.0


def cheapest(
    whole: AtomicOrbitalMethod, edges: Sequence[float] | None, halo: float | None
) -> AtomicOrbitalMethod:
    """The method `whole`, or its cut form if faster. Core `edges` and `halo` are bohr or None."""
    if edges and min(edges) < _LEAST_CORE:
        raise InputError(f"method.fragment: atomic orbitals need {_LEAST_CORE:g} bohr or more")
    fermions = whole.first
    assert fermions.ions
    count = function_count(whole.bases, fermions.ions.kinds)
    may_cut = halo != math.inf and not (edges and min(edges) == math.inf)
    choose = _clusters if is_organic(fermions) else _boxes
    if may_cut and (cut := choose(whole, edges, halo, count > MOST_FUNCTIONS)):
        return cut
    if count > MOST_FUNCTIONS:
        raise InputError(
            f"method.basis: {count:,} atomic orbitals are over the limit of {MOST_FUNCTIONS:,} "
            "for a whole cell; leave out method.fragment and method.halo, or take plane waves"
        )
    return whole


def _clusters(
    whole: AtomicOrbitalMethod, edges: Sequence[float] | None, halo: float | None, must_cut: bool
) -> clusters.ClusterMethod | None:
    fermions, counts = whole.first, clusters.core_counts(whole.first.grid, edges)
    if max(counts) == 1:
        return None
    width = halo or clusters.HALO
    cut = clusters.ClusterMethod(**_common(whole, (1, 1, 1)), core_counts=counts, width=width)
    if edges or must_cut:
        return cut
    # The cores' count of the electrons is too rough to find a single unpaired one.
    has_closed_shells = not (fermions.spin or particle_count(fermions) % 2)
    # The rival has only Γ: a small cell's clusters would only stand in for k-points, and worse.
    at_gamma = cost.whole_cell_cost(fermions, whole.bases, [(0.0, 0.0, 0.0)], 1, 1).task_seconds
    return cut if has_closed_shells and WORTH_CLUSTERS * _seconds(cut) < at_gamma else None


def _boxes(
    whole: AtomicOrbitalMethod, edges: Sequence[float] | None, halo: float | None, must_cut: bool
) -> BoxMethod | None:
    fermions = whole.first
    assert fermions.ions
    gap = Matter.of(fermions.ions, fermions.grid.cell, fermions.is_metal).gap
    surfaces, choices, has_rough = Surfaces(fermions, LEAST_HALOS[gap]), [], False
    options = cut_choices(fermions, edges, halo, LEAST_HALOS[gap], ATOMIC_ORBITAL_POWER)
    for cuts in map(surfaces.cleared, options):
        if not halo and surfaces.are_rough(cuts):
            has_rough = True
        elif any(cut.count > 1 for cut in cuts):
            mesh = tuple(1 if cut.count > 1 else n for cut, n in zip(cuts, whole.mesh, strict=True))
            choices.append(BoxMethod(**_common(whole, mesh), cuts=cuts, gap=gap))
    if has_rough:  # The other choices leave long axes whole, and their boxes may be too large.
        choices = [box for box in choices if cost.box_sizes(box).max() <= MOST_FUNCTIONS]
        if not choices and (edges or must_cut):
            cause = "" if edges else "the system is too large to stay whole, but "
            raise InputError(f"method.fragment: {cause}{ROUGH_CUTS}")
    if not choices:
        return None
    best = min(choices, key=_seconds)
    return best if edges or must_cut or WORTH_BOXES * _seconds(best) < _seconds(whole) else None


def _common(whole: AtomicOrbitalMethod, mesh: Shape) -> dict[str, Any]:
    names = ("first", "cutoff", "smearing", "bases")
    return {name: getattr(whole, name) for name in names} | {"mesh": mesh}


def _seconds(method: AtomicOrbitalMethod) -> float:
    """The predicted seconds of one iteration on one CPU core."""
    needs = cost.atomic_orbital_cost(method, method.first)
    return needs.tasks * needs.task_seconds
