"""Model systems, from the input tables to their densities."""

import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.io.cube import write_cube
from ase.units import Bohr
from cases import charge, disorder, distance, grid_points

import stdask

TF = {"name": "tf"}


def positions(result):
    return result.origin + grid_points(result.cell, result.density.shape)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_an_anisotropic_trap_has_the_thomas_fermi_particle_number_and_energy(dimension):
    frequencies, mu = [1.0, 1.5, 0.8][:dimension], 4.0
    system = {"cell": [9.0] * dimension, "harmonic": {"frequency": frequencies}, "mu": mu}
    result = stdask.run({"system": system, "method": TF})
    particles = 2 * mu**dimension / np.prod(frequencies) / [1, 2, 6][dimension - 1]
    assert result.density.dims == ("x", "y", "z")[:dimension]
    assert result.particles == pytest.approx(particles, rel=2e-3)
    assert result.energy == pytest.approx(particles * mu * dimension / (dimension + 1), rel=3e-3)


def test_potentials_add_up():
    system = {
        "cell": [12.0, 10.0],
        "harmonic": [{"frequency": [1, 0.5], "center": [1, 0]}, {"frequency": 0.7}],
        "lattice": {"depth": 0.6, "period": 2.5, "direction": [3, 4]},
        "force": [0.2, -0.1],
        "particles": 8,
    }
    result = stdask.run({"system": system, "method": {"smearing": 0.1}})
    x, y = np.moveaxis(positions(result), -1, 0)
    traps = ((x - 1) ** 2 + 0.25 * y**2 + 0.49 * (x**2 + y**2)) / 2
    expected = traps + 0.6 * np.sin(np.pi * (0.6 * x + 0.8 * y) / 2.5) ** 2 - 0.2 * x + 0.1 * y
    assert result.potential.values == pytest.approx(expected)
    direct = stdask.density(expected, [12, 10], particles=8, boundary="open", smearing=0.1)
    assert distance(result, direct) < 1e-3


def test_a_contact_interaction_in_a_flat_trap_is_an_inverted_parabola():
    """In 2D, n = ε/π; direct and exchange term together add g n/2."""
    system = {"cell": [12.0, 12.0], "harmonic": {"frequency": 1}, "mu": 6}
    interaction = {"pair": "contact", "strength": 3}
    for switches, share in (({}, 0.5), ({"xc": "none"}, 1), ({"direct": False}, -0.5)):
        tables = {"system": system, "method": TF, "interaction": interaction | switches}
        result = stdask.run(tables)
        available = np.maximum(6 - (positions(result) ** 2).sum(axis=-1) / 2, 0)
        assert distance(result, available / (np.pi + 3 * share)) < 1e-3


def test_a_user_s_function_acts_as_the_built_in_pair():
    system = {"cell": [16.0], "harmonic": {"frequency": 1}, "particles": 6}
    built_in = {"pair": "screened", "screening_length": 3, "softening": 0.5}
    function = {"pair": lambda r: np.exp(-r / 3) / np.hypot(r, 0.5)}
    tables = {"system": system, "method": {"smearing": 0.1}}
    first, second = (stdask.run(tables | {"interaction": pair}) for pair in (built_in, function))
    assert distance(first, second) < 1e-8
    assert first.energy_parts["hartree"] > -first.energy_parts["xc"] > 0


def test_jellium_that_fills_its_cell_has_the_energy_of_the_electron_gas():
    system = {"cell": [8.0, 8, 8], "jellium_slab": {"rs": 2, "thickness": 8}}
    result = stdask.run({"system": system})
    correlation = -0.1423 / (1 + 1.0529 * 2**0.5 + 0.3334 * 2)
    expected = 1.10495057 / 4 - 0.45816529 / 2 + correlation
    assert result.energy / result.particles == pytest.approx(expected, abs=2e-5)


def test_a_jellium_slab_has_about_the_work_function_of_lang_and_kohn():
    system = {"cell": [4.0, 4, 80], "jellium_slab": {"rs": 4, "thickness": 40}}
    result = stdask.run({"system": system})
    work_function = float(result.potential[0, 0, 0]) - result.mu
    assert 0.08 < work_function < 0.13  # theirs is 3.06 eV, or 0.112 hartree
    assert float(result.density[0, 0, 20:-20].max()) == pytest.approx(3 / (256 * np.pi), rel=0.15)


def test_a_charged_jellium_sphere_has_a_coulomb_tail():
    system = {"cell": [36.0] * 3, "jellium_sphere": {"rs": 3, "electrons": 20}, "charge": 2}
    result = stdask.run({"system": system, "interaction": {"xc": "none"}})
    assert charge(result) == pytest.approx(18, rel=1e-6)
    assert float(result.potential[0, 0, 0]) == pytest.approx(-2 / (18 * 3**0.5), rel=0.01)


@pytest.mark.parametrize("name", ["v.npy", "v.zarr", "v.cube"])
def test_a_potential_from_a_file(tmp_path, name):
    potential, cell, path = disorder((16, 12, 10)), [8.0, 6.0, 5.0], tmp_path / name
    system = {"potential": {"file": path}, "mu": 0.4, "cell": cell}
    if name == "v.npy":
        np.save(path, potential)
    elif name == "v.zarr":
        data = xr.DataArray(2 * potential, attrs={"units": "Ry"}).to_dataset(name="potential")
        data.to_zarr(path, zarr_format=2)
    else:
        with path.open("w") as file:
            write_cube(file, Atoms("H", cell=np.multiply(system.pop("cell"), Bohr)), potential)
    result = stdask.run({"system": system, "method": {"halo": 20}, "grid": {"chunks": [7, 12, 6]}})
    assert distance(result, stdask.density(potential, cell, mu=0.4, halo=20)) < 2e-4


def test_a_pickled_potential_is_not_opened(tmp_path):
    np.save(tmp_path / "v.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(stdask.InputError, match="file of numbers"):
        stdask.run({"system": {"potential": {"file": tmp_path / "v.npy"}, "cell": 4, "mu": 1}})


TRAP = {"cell": [10.0], "harmonic": {"frequency": 1}, "particles": 4}


@pytest.mark.parametrize(
    ("system", "interaction", "message"),
    [
        (TRAP, {"pair": "coulomb"}, "in 1D the integrals .* diverge"),
        (TRAP, {"pair": lambda r: 1 / r}, "diverge at r = 0"),
        (TRAP, {"pair": "__import__('os')"}, "must be one of"),
        (TRAP, {"pair": "contact"}, "strength: is required"),
        (TRAP, {"pair": "contact", "strength": 1, "xc": "lda"}, "in 3D only"),
        (TRAP | {"mu": 1}, {}, "exactly one of particles and mu"),
        (TRAP | {"particles": None, "mu": -1}, {}, "leaves no particles"),
        (TRAP | {"force": [1, 2]}, {}, "needs 1 entries"),
        (TRAP | {"force": 1, "boundary": "periodic"}, {}, "needs boundary"),
        ({"cell": 10, "lattice": {"depth": 1, "period": 3}, "mu": 1}, {}, "whole numbers"),
        ({"cell": [9] * 3, "jellium_sphere": {"rs": 4, "radius": 8}}, {}, "does not fit"),
    ],
)
def test_bad_models_are_refused(system, interaction, message):
    with pytest.raises(stdask.InputError, match=message):
        stdask.run({"system": system, "interaction": interaction})
