"""The solver's parts beside dense linear algebra and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import lebedev_rule, quad

from stdask.orbitals.harmonics import solid_harmonics
from stdask.orbitals.kpoints import weighted_points
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.tiles import Windows
from stdask.solvers.kohn_sham.cuts.geometry import Cut, Fragment, Interval
from stdask.solvers.kohn_sham.plane_waves.bands import Request, band_sum, solve_bands
from stdask.solvers.kohn_sham.plane_waves.box import PlaneWaveBasis, WaveBox
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import WavePotential
from stdask.system.grid import Grid

CELL = np.array([[7.0, 0, 0], [1.5, 6, 0], [-1, 2, 8]])


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("target", [1e-5, 1e-9])
@pytest.mark.parametrize("kpoint", [(0, 0, 0), (0.5, 0, 0.5), (0.25, -0.1, 0.3)])
def test_bands_and_density_are_those_of_the_dense_hamiltonian(kpoint, target, threads):
    grid = Grid(CELL, (24, 24, 30), (True,) * 3, np.zeros(3))
    box = WaveBox(Fragment(tuple(Interval(0, n) for n in grid.shape)), grid, PlaneWaveBasis(3.0))
    x, y, z = np.indices(grid.shape) * 2 * np.pi / np.reshape(grid.shape, (3, 1, 1, 1))
    potential = 0.4 * np.cos(x + 1) * np.sin(2 * y) + 0.3 * np.cos(3 * z - x) + 0.2 * np.sin(y + z)
    waves, weights = box.waves(kpoint), np.repeat([1.0, 0.0], [9, 4])
    differences = np.moveaxis(waves.millers[:, None] - waves.millers, -1, 0)
    dense = np.fft.fftn(potential, norm="forward")[tuple(differences)] + np.diag(waves.kinetic)
    energies, vectors = np.linalg.eigh(dense)

    request = Request(kpoint, weights, target, single_precision=target > 1e-6, threads=threads)
    rows, bands = solve_bands(box, WavePotential(potential), None, request)
    assert np.iscomplexobj(rows) == (kpoint[0] == 0.25)
    assert bands.energies[:9] == pytest.approx(energies[:9], abs=target)
    density = band_sum(box, rows, kpoint, weights, None, threads)
    points = np.indices(density.shape).reshape(3, -1).T / density.shape
    orbitals = np.exp(2j * np.pi * points @ waves.millers.T) @ vectors[:, :9]
    exact = np.sum(np.abs(orbitals) ** 2, axis=1) / grid.volume
    assert np.abs(density.ravel() - exact).sum() / exact.sum() < 50 * target


def test_the_harmonics_are_orthonormal():
    points, weights = lebedev_rule(7)
    values = np.concatenate([solid_harmonics(degree, points) for degree in range(4)])
    assert (values * weights) @ values.T == pytest.approx(np.eye(16), abs=1e-12)


@pytest.mark.parametrize("kind", ["gaussian", "fermi-dirac"])
def test_a_smearing_s_functions_are_each_other_s_integrals(kind):
    smearing = Smearing(0.02, kind)
    for excess in (-0.05, 0.0, 0.03):
        assert smearing.occupation(excess) == pytest.approx(quad(smearing.delta, excess, 1)[0])
        assert smearing.grand_potential(excess) == pytest.approx(
            -quad(smearing.occupation, excess, 1)[0]
        )


@pytest.mark.parametrize("kind", ["gaussian", "fermi-dirac"])
def test_mu_lies_in_the_middle_of_a_gap(kind):
    mu = Smearing(0.02, kind).chemical_potential(np.array([-1.0, 2.0]), np.full(2, 2.0), 2)
    assert mu == pytest.approx(0.5, abs=1e-3)


@given(st.tuples(*[st.integers(1, 5)] * 3), st.tuples(*[st.integers(-4, 4)] * 3))
def test_a_mesh_cancels_every_lattice_vector_that_is_shorter(mesh, vector):
    points = weighted_points(mesh, [False] * 3)
    mean = sum(weight * np.cos(2 * np.pi * np.dot(k, vector)) for k, weight in points.items())
    assert abs(mean) == pytest.approx(float(not np.mod(vector, mesh).any()), abs=1e-12)


@given(
    st.integers(12, 40), st.integers(2, 5), st.integers(4, 30), st.integers(1, 40), st.booleans()
)
def test_cores_sum_to_one_and_a_box_keeps_its_core(points, count, halo, chunk, periodic):
    grid = Grid(np.eye(1) * points, (points,), (periodic,), np.zeros(1))
    cut = Cut(count, -(-points // count) + 2 * halo, halo // 3, halo)
    fragments = [Fragment((interval,)) for interval in cut.intervals(points, periodic)]
    values, patches = np.sin(np.arange(points)), []
    for fragment in fragments:
        [part] = fragment.readable(grid)
        box = fragment.folded(values.take(np.arange(part.start, part.stop), mode="wrap"), grid)
        patches.append(Lazy.holding(box[fragment.patch_in_box(grid)] * fragment.core_weights(grid)))
    places = Windows.of_regions([fragment.patch(grid) for fragment in fragments], [count])
    layout = Layout.regular((points,), (chunk,))
    field = Field.of_blocks(places.layout, patches).added_into(layout, places)
    assert Threads(1).run(field.gathered())[0] == pytest.approx(values, abs=1e-12)
