"""The sparse matrices beside plain sums over a fine grid, and over atoms' images."""

from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from scipy import linalg

from stdask.input.input_file import load_settings
from stdask.orbitals.harmonics import solid_harmonics
from stdask.parallel.executor import Threads
from stdask.parallel.layout import Layout
from stdask.setup.resolve import resolve
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import Chunk, tile_diameter
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import RIDGE, Integrals, tables_of
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.symmetric import GroupMean
from stdask.solvers.linear_algebra import cholesky, lowest_eigenpairs
from stdask.system.superposition import sites_by_chunk
from stdask.terms.parts import TAU

K = (0.2, -0.35, 0.1)


def parts_of(atoms, basis, **grid):
    method = {"name": "kohn-sham", "basis": basis, "kpoints": [3, 3, 3]}
    setup = resolve(load_settings({"system": {"structure": atoms}, "method": method, "grid": grid}))
    fermions = setup.method.sampled(setup.fermions)
    centres = Centres.of(fermions.ions, fermions.grid, 30)
    tables = tables_of(setup.method.bases, setup.method.species)
    return fermions, setup.method.bases, centres, tables, Integrals.of(centres, tables, 1)


def bloch_sums(fermions, shells_by_kind):
    """Σ_R exp(ik·R) f(|r − R − τ|) Y_lm on the grid, for shells (l, radius, f)."""
    grid, rows = fermions.grid, []
    points = np.reshape(
        np.broadcast_arrays(*grid.positions(*Layout.whole(grid.shape).regions)), (3, -1)
    )
    for place, kind in zip(
        fermions.ions.sites(grid).coordinates @ grid.steps, fermions.ions.kinds, strict=True
    ):
        for degree, radius, function in shells_by_kind[kind]:
            radii = np.linspace(1e-6, radius, 8000)
            table, total = (
                function(radii) / radii**degree,
                np.zeros((2 * degree + 1, grid.size), complex),
            )
            for shift in product(range(-1, 2), repeat=3):
                offsets = points - (place + shift @ grid.cell)[:, None]
                near = np.flatnonzero(np.einsum("ij,ij->j", offsets, offsets) < radius**2)
                values = np.interp(np.linalg.norm(offsets[:, near], axis=0), radii, table)
                phase = np.exp(2j * np.pi * np.dot(K, shift))
                total[:, near] += phase * values * solid_harmonics(degree, offsets[:, near])
            rows.append(total)
    return np.concatenate(rows)


@pytest.fixture(scope="module")
def case():
    """An oblique cell, in which each atom overlaps its own images, with shells up to f."""
    cell = [[5.2, 0, 0], [1.1, 5.0, 0], [-0.7, 0.9, 5.1]]
    atoms = Atoms("SiH", [[0.4, 0.3, 0.2], [1.3, -0.6, 1.0]], cell=cell, pbc=True)
    fermions, bases, *rest = parts_of(atoms, {"Si": "tzdpf", "H": "dzp"}, shape=[40, 40, 40])
    shells = [[(shell.degree, shell.radius, shell) for shell in basis.shells] for basis in bases]
    return fermions, bases, *rest, bloch_sums(fermions, shells)


def test_overlap_and_kinetic_energy_are_the_sums_over_a_grid(case):
    fermions, *_, integrals, phi = case
    grid = fermions.grid
    overlap = phi.conj() @ phi.T * grid.point_volume
    assert np.abs(integrals.overlap.at(K) - overlap).max() < 1e-4

    twist = np.exp(-2j * np.pi * np.tensordot(np.divide(K, grid.shape), np.indices(grid.shape), 1))
    waves = np.fft.fftn(phi.reshape(-1, *grid.shape) * twist, axes=(1, 2, 3)).reshape(len(phi), -1)
    frequencies = [np.fft.fftfreq(n) + k / n for n, k in zip(grid.shape, K, strict=True)]
    kinetic = waves.conj() * grid.wave_numbers_squared(frequencies).ravel() / 2 @ waves.T
    assert np.abs(integrals.kinetic.at(K) - kinetic * grid.point_volume / grid.size).max() < 2e-3
    assert integrals.kinetic.values[integrals.ridge].min() > 1e4 * RIDGE


def test_the_projectors_overlaps_are_the_sums_over_a_grid(case):
    fermions, *_, integrals, phi = case
    shells = [
        [(term.angular_momentum, term.beta.radius, term.beta) for term in species.projectors]
        for species in fermions.ions.species
    ]
    expected = phi.conj() @ bloch_sums(fermions, shells).T * fermions.grid.point_volume
    assert np.abs(integrals.projection.at(K) - expected).max() < 5e-3 * np.abs(expected).max()


def test_the_chunks_give_the_potential_s_matrix_and_its_adjoint(case):
    fermions, bases, centres, _, integrals, phi = case
    grid, generator = fermions.grid, np.random.default_rng(0)
    layout = Layout.regular(grid.shape, [23, 40, 13])
    shapes = Shapes.of(bases, np.dtype("f"), tile_diameter(grid))
    sites = sites_by_chunk(centres.home, grid, layout.edges, max(basis.radius for basis in bases))
    chunks = {r: Chunk.of(s, layout.region(r), centres, bases) for r, s in enumerate(sites)}
    potential = generator.normal(size=grid.shape)
    halves = [
        on_grid.half_potential(c, potential[layout.region(r)], shapes, 2) for r, c in chunks.items()
    ]
    half = Matrix.joined(integrals.pairs, map(Matrix.piece, halves))
    expected = phi.conj() * potential.ravel() @ phi.T * grid.point_volume
    assert np.abs((half + half.transposed()).at(K) - expected).max() < 2e-6

    vector = generator.normal(size=len(phi)) + 1j * generator.normal(size=len(phi))
    matrix, density = Matrix.zeros(integrals.pairs), np.empty(grid.shape)
    matrix.add_from(np.outer(vector, vector.conj()), K)
    for r, chunk in chunks.items():
        density[layout.region(r)] = on_grid.density(chunk, layout.region(r), matrix, shapes, 2)
    expected = np.abs(vector @ phi) ** 2
    assert np.abs(density.ravel() - expected).max() < 1e-5 * expected.max()


@pytest.fixture(scope="module")
def whole_chunk(case):
    fermions, bases, centres, *_ = case
    [region] = Layout.whole(fermions.grid.shape).regions
    sites = centres.with_images(max(basis.radius for basis in bases))
    shapes = Shapes.of(bases, np.dtype("f"), tile_diameter(fermions.grid))
    return Chunk.of(sites, region, centres, bases), region, shapes


def test_a_constant_v_tau_is_a_change_of_mass(case, whole_chunk):
    (chunk, _, shapes), integrals, ones = whole_chunk, case[4], np.ones(case[0].grid.shape)
    matrix = on_grid.potential_matrix(chunk, 0 * ones, shapes, v_tau=0.5 * ones)
    assert np.abs(2 * matrix.at(K) - integrals.kinetic.at(K)).max() < 2e-3


def test_tau_integrates_to_the_kinetic_energy(case, whole_chunk):
    (chunk, region, shapes), integrals = whole_chunk, case[4]
    kinetic, matrix = integrals.kinetic.at(K), Matrix.zeros(integrals.pairs)
    vector = [1, 1j] @ np.random.default_rng(4).normal(size=(2, len(kinetic)))
    matrix.add_from(np.outer(vector, vector.conj()), K)
    tau = on_grid.density(chunk, region, matrix, shapes, 2, TAU)
    expected = np.vdot(vector, kinetic @ vector).real
    assert tau.sum() * case[0].grid.point_volume == pytest.approx(expected, rel=1e-4)
    assert tau.min() >= 0


@pytest.mark.parametrize("shape", [(5, 7, 3), (13, 9, 14)])
@pytest.mark.parametrize(("tolerance", "error"), [(1.0, 3e-6), (0.0, 1e-9)])
def test_the_density_is_exact_even_where_a_tile_is_wider_than_an_atom(
    case, shape, tolerance, error
):
    fermions, bases, *_ = case
    grid, generator = fermions.grid.with_shape(shape), np.random.default_rng(5)
    centres, [region] = Centres.of(fermions.ions, grid, 80), Layout.whole(shape).regions
    sites = centres.with_images(max(basis.radius for basis in bases))
    points, phi = np.indices(shape).reshape(3, -1).T, [0, 0]
    for place, atom, kind in zip(sites.coordinates, sites.atoms, sites.kinds, strict=True):
        offsets = ((points - place) @ grid.steps).T
        r = np.linalg.norm(offsets, axis=0)
        rows = [f(r) * solid_harmonics(f.degree, offsets / r) for f in bases[kind].shells]
        phi[atom] += np.concatenate(rows)
    vector, chunk = (
        generator.normal(size=sum(map(len, phi))),
        Chunk.of(sites, region, centres, bases),
    )
    matrix = Matrix.zeros(chunk.pairs)
    matrix.add_from(np.outer(vector, vector), (0, 0, 0))
    [shapes] = Threads(1).run(on_grid.shapes_for(bases, grid, tolerance))
    density, expected = on_grid.density(chunk, region, matrix, shapes, 1), vector @ np.vstack(phi)
    assert np.abs(density.ravel() - expected**2).max() < error * (expected**2).max()


@pytest.mark.parametrize("name", ["overlap", "projection"])
def test_a_table_s_gradient_is_its_slope(case, name):
    fermions, _, centres, tables, integrals, _ = case
    table, pairs = getattr(tables, name), getattr(integrals, name).pairs
    weights = Matrix(pairs, np.random.default_rng(1).normal(size=pairs.starts[-1]))
    step, (first, second, _) = np.array([1e-5, -2e-5, 1.5e-5]), pairs.members
    expected = (table.gradients(weights) @ step) @ ((second == 1) * 1 - (first == 1))
    sums, start = [], centres.home.coordinates[1].copy()
    for sign in (1, -1, 0):
        centres.home.coordinates[1] = start + sign * step @ np.linalg.inv(fermions.grid.steps)
        sums.append(table.matrix(pairs).values @ weights.values)
    assert (sums[0] - sums[1]) / 2 == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("atoms", [bulk("Si"), bulk("AlN", "wurtzite", a=3.1, c=5.0)], ids=str)
def test_the_mean_over_a_group_projects_onto_symmetric_matrices(atoms):
    fermions, bases, _, _, integrals = parts_of(atoms, "tzdpf")
    mean = GroupMean.of(fermions.symmetry, integrals.pairs, [basis.degrees for basis in bases])
    assert np.abs(mean(integrals.overlap).values - integrals.overlap.values).max() < 1e-9
    noise = Matrix(
        integrals.pairs, np.random.default_rng(2).normal(size=integrals.pairs.starts[-1])
    )
    once = mean(noise)
    assert np.abs(mean(once).values - once.values).max() < 1e-9
    share = once.values @ once.values / (noise.values @ noise.values)
    assert share * len(fermions.symmetry.rotations) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("unit", [0, 1j])
def test_the_lowest_eigenpairs_are_scipy_s_even_for_a_nearly_singular_overlap(unit, single):
    generator = np.random.default_rng(3)
    turn = np.linalg.qr(generator.normal(size=(60, 60)) + unit * generator.normal(size=(60, 60)))[0]
    root = turn * np.geomspace(1e-4, 1, 60)
    inner = np.diag(np.linspace(-1, 5, 60)) + 0.1
    h, s = root @ inner @ root.conj().T, root @ root.conj().T
    values, vectors = lowest_eigenpairs(h, cholesky(s), 7, single)
    tolerance = 1e-5 if single else 1e-7
    assert np.abs(values - linalg.eigvalsh(inner)).max() < tolerance
    assert np.abs(vectors.conj().T @ h @ vectors - np.diag(values[:7])).max() < tolerance
    assert np.abs(vectors.conj().T @ s @ vectors - np.eye(7)).max() < tolerance
