"""What is printed and stored about a Kohn–Sham method. `restored.py` reads the stored part back."""

import math
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from stdask.bases.basis import Basis, function_count
from stdask.bases.choice import source_of
from stdask.bases.files import as_document, checksum
from stdask.input.basis import PLANE_WAVES
from stdask.orbitals.pseudo_atom import default_cutoff
from stdask.solvers.description import Description
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.method import ClusterMethod
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.method import FragmentMethod
from stdask.solvers.kohn_sham.atomic_orbitals.method import AtomicOrbitalMethod
from stdask.solvers.kohn_sham.filling import particle_count
from stdask.solvers.kohn_sham.method import KohnSham
from stdask.system.lattice import reduction
from stdask.words import by, counted

Rows = Iterator[tuple[str, str]]

# The grid may miss this share of the orbitals' electrons, and in any case so many.
_MISSED_SHARE, _MISSED_ELECTRONS = 2e-4, 2e-3
# Dependent orbitals may cost this energy, in hartree per atom: 0.5 meV, twenty times what is usual.
_RIDGE_ENERGY = 2e-5
# Fewer electrons than this within the smearing's width of μ leave no doubt of a gap.
_FEW_AT_MU = 0.1


class KohnShamDescription(Description[KohnSham]):
    """A Kohn–Sham method's cutoff, k-points, basis and fragments, as data and in words."""

    column = ("bands", "bands")

    def resolved(self) -> dict[str, Any]:
        method, edges = self.method, _core_edges(self.method)
        keys: dict[str, Any] = {
            "cutoff": method.cutoff,
            "kpoints": list(method.mesh),
            "fragment": [e if n > 1 else "inf" for e, n in zip(edges, method.counts, strict=True)],
            "halo": "inf" if math.isinf(method.halo) else method.halo,
        }
        if isinstance(method, ClusterMethod):
            keys["fragment"] = edges
        return keys if isinstance(method, AtomicOrbitalMethod) else keys | {"basis": PLANE_WAVES}

    def attributes(self) -> dict[str, Any]:
        method, cuts = self.method, self.method.cuts
        facts: dict[str, Any] = {
            "fragments": list(method.counts),
            "kpoint_offsets": [list(offset) for offset in method.offsets],
        }
        if isinstance(method, AtomicOrbitalMethod):
            facts["basis"] = as_document(method.element_bases)
            if tails := [basis for basis in method.bases if basis.without_tail]:
                atoms = method.tailed_atoms.tolist()
                facts["tails"] = {"atoms": atoms, "basis": as_document(tails)}
        if cuts:
            facts["cuts"] = [[cut.count, cut.length, cut.softness, cut.outer_halo] for cut in cuts]
        if long_boxes := [[axis, *box] for axis, cut in enumerate(cuts) for box in cut.long_boxes]:
            facts["long_boxes"] = long_boxes
        return facts

    def physics(self) -> dict[str, object]:
        method, cuts = self.method, self.method.cuts
        values: dict[str, object] = {
            "cutoff": f"{method.cutoff:.6g}",
            "kpoints": list(method.mesh),
            "kpoint_offsets": method.offsets or None,
        }
        if isinstance(method, AtomicOrbitalMethod):
            assert self.settings.basis is not None
            for basis in method.element_bases:
                # A size goes by its name alone, for a resumed run may have to fit it again.
                is_size = isinstance(source_of(self.settings.basis, basis.symbol), str)
                values[f"basis.{basis.symbol}"] = basis.name if is_size else checksum(basis)
            if len(atoms := method.tailed_atoms):
                which = zlib.crc32(atoms.astype("<i8").tobytes())
                values["tails"] = f"on {counted(len(atoms), 'atom')}, {which:08x}"
        if isinstance(method, ClusterMethod):
            values["fragment"] = f"{by(method.counts)} cores with a halo of {method.halo:.6g} bohr"
        elif cuts:
            usual, longest = by(cut.length for cut in cuts), by(max(cut.lengths) for cut in cuts)
            long = f", and up to {longest} beside vacuum" if any(c.long_boxes for c in cuts) else ""
            values["fragment"] = f"{by(method.counts)} boxes of {usual} points{long}"
        return values

    def rows(self) -> list[tuple[str, str]]:
        method = self.method
        basis = _basis_rows(method) if isinstance(method, AtomicOrbitalMethod) else ()
        return [*basis, *_sampling_rows(method), *_fragment_rows(method)]

    def doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        method, notes = self.method, []
        if not (isinstance(method, AtomicOrbitalMethod) and (ions := method.first.ions)):
            return []
        if isinstance(method, ClusterMethod) and self._electrons_at_mu(diagnostics) >= _FEW_AT_MU:
            notes.append(
                "some levels are partly filled, so the cuts may err more than the set-up says; "
                "`stdask check` measures that"
            )
        allowed = max(_MISSED_SHARE * particle_count(method.first), _MISSED_ELECTRONS)
        if not method.is_cut and abs(missed := diagnostics["missed_charge"]) > allowed:
            remedy = "" if all(method.first.grid.pbc) else ", or more vacuum"
            fault = f"the grid misses {missed:.1g} of the orbitals' electrons"
            notes.append(f"{fault}; take a finer grid{remedy}")
        if (penalty := diagnostics["ridge_energy"] / len(ions)) > _RIDGE_ENERGY:
            notes.append(
                "the atomic orbitals are nearly dependent, as under pressure, and leaving out "
                f"their dependent parts costs {1e3 * Hartree * penalty:.1f} meV per atom or more; "
                "run `stdask check`, or take plane waves"
            )
        return notes

    def may_miscount(self, diagnostics: Mapping[str, float]) -> bool:
        if not isinstance(self.method, ClusterMethod):
            return False
        slack = self.method.count_error * particle_count(self.method.first)
        return slack > max(1.0, self._electrons_at_mu(diagnostics))

    def halo_lacking_for_spin(self) -> float | None:
        if not isinstance(method := self.method, ClusterMethod):
            return None
        return method.halo_for_spin if method.halo < method.halo_for_spin else None

    def _electrons_at_mu(self, diagnostics: Mapping[str, float]) -> float:
        return diagnostics["fermi_dos"] * self.method.smearing.width


def _basis_rows(method: AtomicOrbitalMethod) -> Rows:
    assert method.first.ions
    yield "basis", f"{function_count(method.bases, method.first.ions.kinds):,} atomic orbitals"
    for basis in method.element_bases:
        yield "", _basis_text(basis)
    if count := len(method.tailed_atoms):
        yield "", f"with tails on {counted(count, 'atom')} at the surface"


def _basis_text(basis: Basis) -> str:
    text = f"{basis.symbol} {basis.name}: {basis.formula} within {basis.radius:g} bohr"
    if not basis.errors:
        return text if basis.is_fitted else f"{text}, to be fitted on first use"
    errors = (f"{1e3 * Hartree * error:.0f} in {name}" for name, error in basis.errors.items())
    return f"{text}; meV/atom above plane waves: {', '.join(errors)}"


def _sampling_rows(method: KohnSham) -> Rows:
    yield "cutoff", f"{method.cutoff:.4g} Ha"
    if method.cutoff < (usual := max(map(default_cutoff, method.species), default=0.0)) - 0.5:
        yield "", f"less than the default of {usual:g} Ha"
    offsets = f" at {len(method.offsets) + 1} offsets" if method.offsets else ""
    distinct = counted(len(method.distinct_kpoints), "distinct one")
    yield "k-points", f"{by(method.mesh)}{offsets}, {distinct}"
    if (grid := method.first.grid).dimension == 3 and not grid.orthogonal:
        cells = (grid.cell, reduction(grid.cell) @ grid.cell)
        given, least = (np.linalg.norm(cell, axis=1).prod() for cell in cells)
        if (ratio := given / least) >= 2:
            yield "", f"the cell is skewed: a reduced one would need {ratio:.1f} times fewer points"


def _fragment_rows(method: KohnSham) -> Rows:
    if not method.is_cut:
        yield "fragments", "none: the cell stays whole"
        return
    cores = by(f"{edge:.1f}" for edge in _core_edges(method))
    around = _boxes_text(method) if method.cuts else "bohr in clusters"
    yield "fragments", f"{by(method.counts)}, with cores of {cores} {around}"
    if isinstance(method, FragmentMethod):
        energy, force = method.typical_errors
        energy, force = 1e3 * Hartree * energy, force * Hartree / Bohr
        errors = f"{energy:.0f} meV/atom and {force:.2g} eV/angstrom"
        yield "", f"the cuts add about {errors}; fragment = inf makes none"


def _boxes_text(method: KohnSham) -> str:
    points = np.transpose([(cut.length, max(cut.lengths)) for cut in method.cuts])
    usual, longest = (by(f"{x:.1f}" for x in row) for row in points * method.first.grid.spacing)
    long = f", and up to {longest} beside vacuum" if longest != usual else ""
    return f"in boxes of {usual} bohr{long}"


def _core_edges(method: KohnSham) -> list[float]:
    grid = method.first.grid
    return (grid.spacing * grid.shape / method.counts).tolist()
