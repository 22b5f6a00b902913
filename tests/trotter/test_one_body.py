"""Momentum densities, density matrices and Dirac's exchange, beside dense matrices and orbitals."""

import json
from functools import cache
from itertools import product

import numpy as np
import pytest
from ase.build import bulk, molecule
from command import in_process
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.linalg import circulant
from scipy.special import erfc, eval_hermite, factorial, j1, spherical_jn

import stdask
from stdask.solvers.trotter.factorizations import FACTORIZATIONS

FACTORIZED = ["tf", "st3p", "st5", "st7-finite"]
SMALL_TRAP = {
    "system": {"cell": [8, 8, 7], "particles": 2, "harmonic": {"frequency": [1, 1, 1.5]}},
    "method": {"name": "tf"},
}


@cache
def trap(name, dimension=1, smearing=0.4):
    system = {"cell": [14.0] * dimension, "mu": 5.0 - dimension / 2, "harmonic": {"frequency": 1}}
    grid = {"shape": [140] if dimension == 1 else [56, 56]}
    method = {"name": name, "smearing": smearing, "accuracy": 1e-4 if smearing else 1e-3}
    return stdask.run({"system": system, "grid": grid, "method": method})


def oscillator_states(x, mu, smearing):
    """The oscillator's states at x, which are the same in momentum, and the particles in each."""
    n = np.arange(16)[:, None]
    values = eval_hermite(n, x) * np.exp(-(x**2) / 2) / np.sqrt(2.0**n * factorial(n) * np.pi**0.5)
    return values, erfc((n[:, 0] + 0.5 - mu) / smearing)


def test_momentum_density_and_density_matrix_meet_the_reference(reference):
    case = json.loads((reference / "momentum.json").read_text())
    result = stdask.run({"system": case["system"], "method": {"smearing": case["smearing"]}})
    density = stdask.momentum_density(result, np.c_[case["momenta"]])
    expected = case["momentum_density"]
    assert density == pytest.approx(expected, abs=2e-3 * max(expected))

    wanted = case["density_matrix"]
    column = stdask.density_matrix(result, [wanted["from"]])
    values = CubicSpline(column.x, column)(wanted["at"])
    assert values == pytest.approx(wanted["values"], abs=2e-3 * max(wanted["values"]))


@pytest.mark.parametrize("name", FACTORIZED)
@pytest.mark.parametrize("dimension", [1, 2])
def test_the_diagonal_is_the_density(name, dimension):
    result = trap(name, dimension)
    index = tuple(n // 2 + 5 + axis for axis, n in enumerate(result.density.shape))
    point = [float(result[axis][i]) for axis, i in zip("xy", index, strict=False)]
    column = stdask.density_matrix(result, point)
    assert column.shape == result.density.shape
    assert float(column[index]) == pytest.approx(float(result.density[index]), rel=2e-3)


@pytest.mark.parametrize(("name", "smearing"), [*product(FACTORIZED, [0.4]), ("st5", 0.0)])
def test_a_momentum_density_integrates_to_the_particles(name, smearing):
    result, momenta = trap(name, 1, smearing), np.linspace(0, 7, 36 if "7" in name else 701)
    particles = 2 * np.trapezoid(stdask.momentum_density(result, momenta), momenta)
    assert particles == pytest.approx(result.particles, rel=2e-3)


def test_thomas_and_fermi_have_the_classical_momenta():
    momenta = np.array([0, 1, 2, 2.8, 3.2])
    expected = 2 / np.pi * np.sqrt(np.maximum(9 - momenta**2, 0))
    assert stdask.momentum_density(trap("tf", 1, 0.0), momenta) == pytest.approx(expected, abs=0.01)


def test_seven_factors_are_those_of_dense_matrices():
    result, x = trap("st7-finite"), np.arange(-200, 200) * 0.1
    potential, q = np.minimum(x**2 / 2, 24.5), 2 * np.pi * np.fft.fftfreq(len(x), 0.1)
    momenta, operator = q[[0, 6, 13, 19]], np.zeros((len(x), len(x)))
    for time in 0.6 + 0.3j * (np.arange(60) + 0.5):
        chained = np.eye(len(x))
        for place, share in enumerate(FACTORIZATIONS["st7-finite"].chain):
            if place % 2:
                chained = chained @ circulant(np.fft.ifft(np.exp(-time * share * q**2 / 2)))
            else:
                chained = chained * np.exp(time * share * (result.mu - potential))
        operator += (0.6 / np.pi * np.exp((0.4 * time) ** 2 / 4) / time * chained).real
    waves = np.exp(1j * np.outer(momenta, x))
    expected = np.vecdot(waves, waves @ operator).real * 0.1 / (2 * np.pi)
    assert stdask.momentum_density(result, momenta) == pytest.approx(expected, abs=2e-3)
    column = stdask.density_matrix(result, 0.9).values
    assert column == pytest.approx(operator[130:270, 209] / 0.1, abs=4e-3)


@pytest.mark.parametrize("name", ["st5", "st7-finite"])
def test_an_oscillator_s_momenta_have_a_closed_form(name):
    """Each factor is a shear of phase space, and ⟨p|U|p⟩ follows from their product."""
    momenta, times = np.array([0, 0.7, 1.5, 2.6]), 0.5 + 0.02j * (np.arange(1000) + 0.5)
    chained = np.eye(2)
    for place, share in enumerate(FACTORIZATIONS[name].chain):
        chained = chained @ (
            np.eye(2) + np.multiply.outer(share * times, np.eye(2, k=place % 2 * 2 - 1))
        )
    width, trace = chained[:, 1, 0], np.trace(chained, axis1=1, axis2=2)
    diagonal = np.exp(-np.outer(momenta**2, (trace - 2) / (2 * width))) / (2 * np.pi * width)
    expected = (diagonal @ (0.04 / np.pi * np.exp(4 * times + 0.04 * times**2) / times)).real
    density = stdask.momentum_density(trap(name, 2), np.outer(momenta, [0.6, 0.8]))
    assert density == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("name", [*FACTORIZED, "kohn-sham"])
def test_the_uniform_gas_fills_its_fermi_sphere(name):
    cell = [[3.0, 0, 0], [1, 3, 0], [0, 1, 2.5]]
    method = {"name": name} | ({"kpoints": [3, 3, 3], "smearing": 0.01} if "kohn" in name else {})
    result = stdask.run(
        {"system": {"cell": cell, "mu": 0.5}, "grid": {"shape": [8] * 3}, "method": method}
    )
    momenta = np.outer([0, 0.5, 0.93, 1.07, 1.6], [0.6, 0, -0.8])
    occupations = stdask.momentum_density(result, momenta) * (2 * np.pi) ** 3 / 22.5
    assert occupations == pytest.approx([2, 2, 2, 0, 0], abs=0.01)


def test_the_uniform_gas_has_its_density_matrix():
    result = stdask.run({"system": {"cell": [9, 9, 9], "mu": 0.5}, "grid": {"shape": [12] * 3}})
    column = stdask.density_matrix(result, [0.3, -1, 2])
    r = np.sqrt((column.x - 0.3) ** 2 + (column.y + 1) ** 2 + (column.z - 2) ** 2).values
    assert column.values * np.pi**2 == pytest.approx(spherical_jn(1, r) / r, abs=2e-3)


def test_orbitals_give_the_exact_momentum_density_and_density_matrix():
    result, momenta = trap("kohn-sham"), np.linspace(-4, 4, 17)
    values, particles = oscillator_states(momenta, result.mu, 0.4)
    expected = particles @ values**2
    assert stdask.momentum_density(result, momenta) == pytest.approx(expected, abs=1e-4)
    on_grid, at_point = (
        oscillator_states(x, result.mu, 0.4)[0] for x in (result.x.values, np.array([0.83]))
    )
    expected = particles * at_point[:, 0] @ on_grid
    assert stdask.density_matrix(result, 0.83).values == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["st5", "kohn-sham"])
def test_a_polarised_lattice_gas_has_all_its_particles_and_its_diagonal(name):
    system = {"cell": [3], "particles": 3, "lattice": {"depth": 4, "period": 3}, "spin": True}
    method = {"name": name, "smearing": 0.3} | ({"kpoints": [12]} if "kohn" in name else {})
    result = stdask.run({"system": system | {"magnetization": 1}, "method": method})
    step = 2 * np.pi / 3 / 12
    density = stdask.momentum_density(result, step * (np.arange(-60, 60) + 0.5))
    assert step * density.sum() == pytest.approx(3, rel=2e-3)
    diagonal = stdask.density_matrix(result, float(result.x[3]))[3]
    assert float(diagonal) == pytest.approx(float(result.density[3]), rel=2e-3)


@pytest.mark.parametrize("basis", ["plane-waves", "dzp"])
def test_a_molecule_has_its_electrons_and_its_kinetic_energy(basis):
    system = {"structure": molecule("H2")}
    method = {"name": "kohn-sham", "basis": basis, "cutoff": 12}
    if basis == "plane-waves":
        system["gaussian_nuclei"] = {"H": 0.5}
    result = stdask.run({"system": system, "method": method})
    momenta = 0.22 * (np.indices((41,) * 3).reshape(3, -1).T - 20)
    particles = stdask.momentum_density(result, momenta) * 0.22**3
    assert particles.sum() == pytest.approx(2, rel=1e-3)
    if basis == "plane-waves":  # A nonlocal potential adds to the part of that name.
        kinetic = particles @ np.vecdot(momenta, momenta) / 2
        assert kinetic == pytest.approx(result.energy_parts["kinetic"], rel=5e-3)


def test_dirac_s_exchange_in_a_trap_is_near_that_of_its_orbitals():
    system = {"cell": [20], "particles": 10, "harmonic": {"frequency": 1}}
    interaction = {"pair": "coulomb", "softening": 0.7, "strength": 1e-3}
    result = stdask.run({"system": system, "interaction": interaction, "method": {"smearing": 0.4}})
    values, particles = oscillator_states(x := np.arange(-8, 8, 0.05), 5.0, 0.4)
    matrix = particles * values.T @ values
    exact = -1e-3 / 4 * np.sum(matrix**2 / np.hypot(x - x[:, None], 0.7)) * 0.05**2
    assert result.exchange_energies["dirac"] == pytest.approx(exact, rel=0.02)
    assert result.exchange_energies["local"] == result.energy_parts["xc"]


@pytest.mark.parametrize(
    "spin", [{}, {"spin": True, "magnetization": 6}], ids=["even", "polarised"]
)
def test_in_a_uniform_gas_dirac_s_exchange_is_the_local_one(spin):
    system = {"cell": [6, 6], "particles": 6, **spin}
    result = stdask.run({"system": system, "interaction": {"pair": "coulomb"}})
    k = np.sqrt(2 * np.pi * (6 + spin.get("magnetization", 0)) / 36)
    expected = -6 * 2 * k * quad(lambda z: (j1(z) / z) ** 2, 0, 200, limit=500)[0] / 2
    energies = {"dirac": expected, "local": expected}
    assert result.exchange_energies == pytest.approx(energies, rel=5e-3)


def test_plot_draws_a_momentum_density(tmp_path):
    stdask.run(SMALL_TRAP, path := tmp_path / "trap.zarr")
    in_process("plot", path, "--kind", "momentum", "--axis", "x")
    assert (tmp_path / "trap-momentum.png").stat().st_size > 10_000


def test_bad_momenta_and_points_are_refused(tmp_path):
    stdask.run(SMALL_TRAP, path := tmp_path / "trap.zarr")
    for call, argument, cause in (
        (stdask.momentum_density, [0, 0, 1], r"shape \(count, 3\)"),
        (stdask.momentum_density, [[0, 0, np.nan]], "finite"),
        (stdask.density_matrix, [0, 0], r"shape \(3,\)"),
        (stdask.density_matrix, [0, 0, 7], "outside the open box"),
    ):
        with pytest.raises(stdask.InputError, match=cause):
            call(path, argument)


def test_methods_that_know_only_the_density_refuse():
    gas = stdask.run({"system": {"cell": [3], "mu": 0.5}, "method": {"name": "st7"}})
    with pytest.raises(stdask.InputError, match="limit of factorizations"):
        stdask.momentum_density(gas, [0])
    metal = stdask.run({"system": {"structure": bulk("Al")}, "method": {"name": "lkt"}})
    with pytest.raises(stdask.InputError, match="knows only the density"):
        stdask.density_matrix(metal, [0, 0, 0])
