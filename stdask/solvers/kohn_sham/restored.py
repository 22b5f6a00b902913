"""The method of a stored run, from the keys and attributes of its `KohnShamDescription`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stdask.bases.files import from_document
from stdask.input.settings import MethodSettings
from stdask.orbitals.occupations import Smearing
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.method import BoxMethod
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.method import ClusterMethod
from stdask.solvers.kohn_sham.atomic_orbitals.method import AtomicOrbitalMethod
from stdask.solvers.kohn_sham.cuts.geometry import Cut, LongBox
from stdask.solvers.kohn_sham.filling import least_smearing
from stdask.solvers.kohn_sham.matter import Matter
from stdask.solvers.kohn_sham.method import KohnSham
from stdask.solvers.kohn_sham.plane_waves.method import PlaneWaveMethod


def restored(settings: MethodSettings, fermions: Fermions, facts: Mapping[str, Any]) -> KohnSham:
    """The method as it was stored. No default is chosen again, since defaults may change."""
    ions, cuts = fermions.ions, _cuts(facts)
    common: dict[str, Any] = {
        "first": fermions,
        "cutoff": settings.cutoff,
        "smearing": Smearing(max(settings.smearing, least_smearing(fermions)), settings.occupation),
        "mesh": settings.kpoints,
        "offsets": tuple(map(tuple, facts.get("kpoint_offsets", ()))),
    }
    if "basis" not in facts:
        return PlaneWaveMethod(**common, cuts=cuts)
    assert ions
    bases, counts = from_document(facts["basis"]), tuple(facts["fragments"])
    common["bases"] = tuple(bases[species.symbol] for species in ions.species)
    if max(counts) == 1:
        method = AtomicOrbitalMethod(**common)
    elif not cuts:
        method = ClusterMethod(**common, core_counts=counts, width=float(settings.halo))
    else:
        gap = Matter.of(ions, fermions.grid.cell, fermions.is_metal).gap
        method = BoxMethod(**common, cuts=cuts, gap=gap)
    if "tails" not in facts:
        return method
    extended = from_document(facts["tails"]["basis"])
    return method.with_tails(
        np.array(facts["tails"]["atoms"]),
        lambda basis: replace(extended[basis.symbol], without_tail=basis),
    )


def _cuts(facts: Mapping[str, Any]) -> tuple[Cut, ...]:
    rows = facts.get("long_boxes", ())
    return tuple(
        Cut(count, length, softness, outer, tuple(LongBox(*r[1:]) for r in rows if r[0] == axis))
        for axis, (count, length, softness, outer) in enumerate(facts.get("cuts", ()))
    )
