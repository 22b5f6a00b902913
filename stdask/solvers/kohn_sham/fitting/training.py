"""One system's Hamiltonian in plane waves, projected on all that its atoms' shells could become."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise, starmap
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.bases.basis import Basis, primitives
from stdask.orbitals.harmonics import bessel_kernel, solid_harmonics
from stdask.orbitals.occupations import Smearing
from stdask.orbitals.pseudo_atom import default_cutoff
from stdask.parallel.executor import WithinTask
from stdask.parallel.lazy import Lazy
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.species import Species
from stdask.solvers.interface import Converge, Fermions
from stdask.solvers.kohn_sham.cuts.geometry import Cut
from stdask.solvers.kohn_sham.fitting.systems import System
from stdask.solvers.kohn_sham.plane_waves.box import WaveBox
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import WavePotential
from stdask.solvers.kohn_sham.plane_waves.method import PlaneWaveMethod, grid_spacing
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves
from stdask.system.boundary import PERIODIC
from stdask.system.filling import GivenMu, GivenParticles
from stdask.system.grid import Grid, fast_lengths
from stdask.system.tables import cubic_lookup

SMEARING = Smearing(0.02)
RIDGE, OVERLAP_RIDGE = 4e-5, 4e-6
"""What is added to the diagonals of H and S, lest the fit find states in their rounding errors."""
# A typical Fermi wave number in 1/bohr, for the preconditioner.
_WAVE_NUMBER = 0.9
# The radial mesh in bohr, and the step of the radial transforms in 1/bohr.
_RADII, _Q_STEP = np.arange(0, 12, 0.01), 0.03
# Singular values below this share of the largest are left out, except in the atom's own block.
_RANK_TOLERANCE = 1e-3
_ORBITAL_ERROR = 1e-3

Group = tuple[str, int]
"""An element and an l."""


class Expansion(NamedTuple):
    """A basis's radial functions of one element and l, expanded in those that H is projected on."""

    coefficients: Array
    """Column j expands the basis's radial function j in the functions that H is projected on."""
    overlap: Array
    kinetic: Array
    """`overlap` and `kinetic` are what the columns miss of the atom's own matrices."""


class KPointMatrices(NamedTuple):
    """H and S at one k-point. Their rows go by element and l, atom, m and radial function."""

    weight: float
    hamiltonian: Array
    overlap: Array


@dataclass(frozen=True, eq=False)
class Training:
    """One system's H and S in the functions that the fit combines, and its plane-wave energy."""

    system: System
    mu: float
    grand_potential: float
    """Σ F(ε − μ) in plane waves."""
    matrices: list[KPointMatrices]
    ranks: dict[Group, int]
    spans: dict[str, dict[Group, Expansion]]
    """The expansions for each size of basis."""

    def copies(self, group: Group) -> int:
        """How often each radial function of an element and l occurs: atoms × (2l + 1)."""
        return self.system.symbols.count(group[0]) * (2 * group[1] + 1)

    def places(self, counts: Mapping[Group, int]) -> dict[Group, slice]:
        """The matrix rows of each element and l, if each has `counts` radial functions."""
        sizes = [self.copies(group) * count for group, count in counts.items()]
        return dict(zip(counts, starmap(slice, pairwise([0, *accumulate(sizes)])), strict=True))


def radial_functions(basis: Basis, degree: int) -> Array:
    """Rows of f(r) for one l: a fitted basis's shells, or an unfitted one's primitives."""
    shells = [shell for shell in basis.shells if shell.degree == degree]
    if basis.is_fitted:
        return np.array([shell(_RADII) for shell in shells])
    return primitives(degree, shells[0].radius, len(shells[0].coefficients), _RADII)


def own_matrices(degree: int, functions: Array) -> tuple[Array, Array]:
    """The overlap and the kinetic energy among `radial_functions`."""
    step, scaled = _RADII[1], functions * _RADII
    # The fourth-order slope of r f(r), which is odd or even at the centre as l + 1 is.
    padded = np.hstack([-((-1) ** degree) * scaled[:, 2:0:-1], scaled, 0 * scaled[:, :2]])
    slopes = 8 * (padded[:, 3:-1] - padded[:, 1:-3]) - (padded[:, 4:] - padded[:, :-4])
    slopes /= 12 * step
    slopes[:, 0] /= math.sqrt(2)  # the trapezoid rule
    kinetic = slopes @ slopes.T + degree * (degree + 1) * functions @ functions.T
    return step * scaled @ scaled.T, step / 2 * kinetic


def training_for(
    system: System,
    species: Mapping[str, Species],
    bases: Mapping[str, Mapping[str, Basis]],
    xc: str,
    converge: Converge,
) -> Training:
    """Solve a system in plane waves, and project it on `bases`, which are by size and element."""
    method, runner = _plane_waves(system, species), WithinTask(1)
    fermions = method.sampled(method.first)
    local, mu = converge(fermions, method, xc, runner)
    potential = WavePotential(local)
    [box] = method.boxes(fermions)
    diagonaliser = method.diagonaliser(fermions, [box], None, runner)
    levels = diagonaliser.solve([[Lazy.holding(potential)]], None, _ORBITAL_ERROR, GivenMu(mu))

    highest, carriers = math.sqrt(2 * method.cutoff), {}
    spans: dict[str, dict[Group, Expansion]] = {name: {} for name in bases}
    for symbol in dict.fromkeys(system.symbols):
        for degree in range(4):
            functions = {
                name: radial_functions(of[symbol], degree)
                for name, of in bases.items()
                if degree in of[symbol].degrees
            }
            if functions:
                carriers[symbol, degree], by_size = _common_functions(degree, functions, highest)
                for name, span in by_size.items():
                    spans[name][symbol, degree] = span
    assert fermions.ions
    matrices = [
        KPointMatrices(
            weight, *_projected(box, potential, box.waves(k), system, fermions.ions, carriers)
        )
        for k, weight in method.kpoints(None).items()
    ]
    ranks = {group: table.shape[1] for group, table in carriers.items()}
    exact = float(levels.sums(SMEARING.grand_potential).sum())
    return Training(system, mu, exact, matrices, ranks, spans)


def _plane_waves(system: System, species: Mapping[str, Species]) -> PlaneWaveMethod:
    present = list(dict.fromkeys(system.symbols))
    kinds = np.array([present.index(symbol) for symbol in system.symbols])
    ions = Ions(system.positions, kinds, tuple(species[symbol] for symbol in present))
    cutoff = max(map(default_cutoff, ions.species))
    shape = fast_lengths(np.linalg.norm(system.cell, axis=1) / grid_spacing(cutoff))
    grid = Grid(system.cell, shape, PERIODIC, np.zeros(3))
    fermions = Fermions(
        grid, GivenParticles(float(ions.valences.sum()) - system.charge), _WAVE_NUMBER, ions
    )
    cuts = tuple(Cut(1, points) for points in shape)
    return PlaneWaveMethod(
        first=fermions, cutoff=cutoff, smearing=SMEARING, mesh=system.mesh, cuts=cuts
    )


def _common_functions(
    degree: int, functions: Mapping[str, Array], highest: float
) -> tuple[Array, dict[str, Expansion]]:
    """The fewest columns f(q)/q^l that hold every size's functions, up to the cutoff."""
    q = np.maximum(np.arange(0, highest + 3 * _Q_STEP, _Q_STEP), 1e-4)
    kernel = bessel_kernel(degree, q, _RADII)
    shares = np.clip((highest - q) / _Q_STEP + 0.5, 0, 1)
    measure = shares * q**2 * _Q_STEP / (2 * np.pi) ** 3
    metric = np.sqrt(measure * (1 + q**2 / 2))[:, None]
    transforms = {name: kernel @ rows.T for name, rows in functions.items()}
    every = np.hstack(list(transforms.values()))
    every /= np.linalg.norm(metric * every, axis=0)
    _, sizes, right = np.linalg.svd(metric * every, full_matrices=False)
    kept = sizes > _RANK_TOLERANCE * sizes[0]
    common, spans = every @ right[kept].T / sizes[kept], {}
    for name, transform in transforms.items():
        coefficients = (metric * common).T @ (metric * transform)
        rest = transform - common @ coefficients
        overlap, kinetic = own_matrices(degree, functions[name])
        overlap, kinetic = (1 + OVERLAP_RIDGE) * overlap, kinetic + RIDGE * overlap
        for matrix, weights in ((overlap, measure), (kinetic, measure * q**2 / 2)):
            matrix += (rest.T * weights) @ rest - (transform.T * weights) @ transform
        spans[name] = Expansion(coefficients, overlap, kinetic)
    return common / q[:, None] ** degree, spans


def _projected(
    box: WaveBox,
    potential: WavePotential,
    waves: PlaneWaves,
    system: System,
    ions: Ions,
    tables: Mapping[Group, Array],
) -> tuple[Array, Array]:
    dtype, parts = waves.dtype(single_precision=True), []
    places = np.sqrt(2 * waves.kinetic) / _Q_STEP
    for (symbol, degree), table in tables.items():
        radial = cubic_lookup(table, places).T.astype(np.float32)
        angular = solid_harmonics(degree, waves.vectors.T) * (-1j) ** degree
        for position in ions.positions[np.array(system.symbols) == symbol]:
            phases = np.exp(-1j * (waves.vectors @ position)) / math.sqrt(waves.volume)
            shapes = waves.rows_of(angular * phases).astype(dtype)
            parts.append((shapes[:, None] * radial).reshape(-1, len(waves)))
    rows = np.concatenate(parts)
    hamiltonian, _ = box.hamiltonians(potential, waves, dtype)
    left = rows.conj()
    # The fit sums in double precision, and would otherwise convert them at every step.
    double = waves.dtype(single_precision=False)
    h, s = ((left @ right.T).astype(double) for right in (hamiltonian(rows), rows))
    return (h + h.conj().T) / 2, (s + s.conj().T) / 2
