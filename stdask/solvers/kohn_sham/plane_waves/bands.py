"""The tasks of an iteration, each for one box, spin and k-point: its bands, then their density."""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.orbitals.kpoints import KPoint
from stdask.parallel.executor import Advance
from stdask.parallel.threads import in_blocks
from stdask.solvers.kohn_sham.plane_waves.box import ROUGH_MESH, WaveBox
from stdask.solvers.kohn_sham.plane_waves.eigensolver import Eigensolver, dense_eigenpairs
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import WavePotential
from stdask.solvers.kohn_sham.plane_waves.projectors import BySpecies
from stdask.solvers.kohn_sham.plane_waves.restricted import restricted_eigenpairs
from stdask.solvers.kohn_sham.plane_waves.start import atomic_start, plane_wave_start, warm_start
from stdask.solvers.kohn_sham.plane_waves.transform import Transform
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves

EMPTY = 1e-9
"""A band whose weight is below this share of the largest is left out of sums."""
_MOST_SWEEPS = 12
# A basis with fewer waves than this for each band is diagonalised as a dense matrix.
_WAVES_PER_BAND = 4


@dataclass(frozen=True, eq=False)
class Request:
    """Which bands are wanted, and how exactly."""

    kpoint: KPoint
    weights: Array
    """How much each band's error counts."""
    target: float
    single_precision: bool
    threads: int = 1
    earlier_cell: Array | None = None
    """The cell of the orbitals to start from."""


@dataclass(frozen=True, eq=False)
class Bands:
    """The energies, core weights and errors of one task's orbitals, which the driver is sent."""

    energies: Array
    core_weights: Array
    """Each band's share in the fragment's core: ∫ c |ψ|², for the core's weight c."""
    errors: Array
    complete: bool
    """Whether the basis has no more states."""


def solve_bands(
    box: WaveBox,
    potential: WavePotential,
    earlier: Array | None,
    request: Request,
    advance: Advance | None = None,
) -> tuple[Array, Bands]:
    """The lowest orbitals as rows, and their `Bands`, from the `earlier` rows if there are any."""
    waves = box.waves(request.kpoint)
    if not len(waves):
        raise RunError("the cutoff leaves no plane wave at some k-point; raise method.cutoff")
    dtype, weights = waves.dtype(request.single_precision), request.weights[: len(waves)]
    bands, threads = len(weights), request.threads
    exact, rough = box.hamiltonians(potential, waves, dtype)
    if box.centres:
        pairs = restricted_eigenpairs(box, exact, bands, dtype, threads)
    elif len(waves) < _WAVES_PER_BAND * bands:
        pairs = dense_eigenpairs(exact, bands, dtype)
    else:
        if earlier is not None:
            start = warm_start(earlier, request.earlier_cell, waves, bands, dtype, threads)
        elif box.atoms_with_projectors:
            start = atomic_start(box, rough, bands, dtype, threads)
        else:
            start = plane_wave_start(box, potential, waves, weights, dtype, threads)
        solver = Eigensolver(exact, rough, weights, request.target, threads, advance)
        pairs = solver.solve(start, _MOST_SWEEPS)
    shares = _core_weights(box, waves, pairs.orbitals, threads)
    is_complete = bands == len(waves) or len(pairs.energies) < bands
    return pairs.orbitals, Bands(pairs.energies, shares, pairs.errors, is_complete)


def band_sum(
    box: WaveBox,
    orbitals: Array,
    kpoint: KPoint,
    weights: Array,
    oversampling: float | None,
    threads: int,
) -> Array:
    """Σ weight |ψ|² on a mesh of the box."""
    transform = Transform.of(box.waves(kpoint), box.mesh(oversampling))
    chosen = np.flatnonzero(weights > EMPTY * weights.max(initial=0))

    def part(some: slice) -> Array:
        return transform.density(orbitals[chosen[some]], weights[chosen[some]])

    return sum(in_blocks(part, len(chosen), 128, threads), np.zeros(transform.shape))


def kinetic_density(
    box: WaveBox, orbitals: Array, kpoint: KPoint, weights: Array, threads: int
) -> Array:
    """τ = ½ Σ weight |∇ψ|² on the box's mesh."""
    gradient = box.waves(kpoint).gradient(orbitals)
    return np.sum([band_sum(box, d, kpoint, weights / 2, None, threads) for d in gradient], axis=0)


def shell_matrices(
    box: WaveBox, orbitals: Array, kpoint: KPoint, weights: Array, sets: BySpecies
) -> Array:
    """The occupation matrices Re Σ weight ⟨p_m|ψ⟩⟨ψ|p_n⟩ of `core_atoms`, times their shares."""
    waves, atoms, largest = box.waves(kpoint), box.core_atoms, max(map(len, sets))
    assert atoms is not None
    overlaps = (atoms.rows(sets, waves, orbitals.dtype).conj() @ orbitals.T).astype(complex)
    matrices, stop = np.zeros((len(atoms), largest, largest)), 0
    for matrix, kind in zip(matrices, atoms.kinds, strict=True):
        size = len(sets[kind])
        shell, stop = overlaps[stop : stop + size], stop + size
        matrix[:size, :size] = ((shell * weights) @ shell.conj().T).real
    return matrices * atoms.core_shares[:, None, None] / waves.volume


def band_energy(
    box: WaveBox,
    orbitals: Array,
    kpoint: KPoint,
    weights: Array,
    potential: WavePotential,
    threads: int,
) -> float:
    """Σ weight ⟨ψ|H|ψ⟩/⟨ψ|ψ⟩ in double precision. The orbitals' rounding enters only squared."""
    waves = box.waves(kpoint)
    dtype = waves.dtype(single_precision=False)
    hamiltonian, _ = box.hamiltonians(potential, waves, dtype)

    def part(some: slice) -> float:
        rows = orbitals[some].astype(dtype)
        return weights[some] @ (np.vecdot(rows, hamiltonian(rows)) / np.vecdot(rows, rows)).real

    return float(sum(in_blocks(part, len(orbitals), 32, threads)))


def _core_weights(box: WaveBox, waves: PlaneWaves, orbitals: Array, threads: int) -> Array:
    """Each orbital's share in the fragment's core. A rough mesh serves for its smooth weight."""
    shares = np.ones(len(orbitals))
    if box.fragment.is_cut:
        transform = Transform.of(waves, box.mesh(ROUGH_MESH))
        factors = transform.factors(box.core_weights(transform.shape), orbitals.real.dtype)
        # A cut box has complex orbitals, one to a mesh: two real numbers at each point.
        weights = factors.repeat(2)

        def measure(block: slice) -> None:
            for some, meshes in transform.on_mesh(orbitals[block]):
                parts = meshes.view(weights.dtype)
                shares[block][some] = np.square(parts, out=parts) @ weights

        in_blocks(measure, len(orbitals), len(orbitals), threads)
    return np.maximum(shares, 0)
