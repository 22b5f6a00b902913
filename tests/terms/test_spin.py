"""Collinear spin from the input to the result, with the paper's methods."""

import numpy as np
import pytest
from ase.build import bulk
from cases import PAPER_METHODS, distance

import stdask
from stdask.errors import InputError, StdaskWarning
from stdask.input.input_file import load_settings
from stdask.job.assemble import rough_density
from stdask.job.diagnosis.advice import advice
from stdask.parallel.executor import Threads
from stdask.parallel.resources import Cores
from stdask.setup.physics import summary
from stdask.setup.resolve import resolve

RING = {"cell": [8], "lattice": {"depth": 0.6, "period": 4}, "particles": 6}
CONTACT = {"pair": "contact", "strength": 1.0}


def run(system, interaction=CONTACT, name="st5", output=None, resume=False, **scf):
    method = {"name": name, "smearing": 0.3, "halo": 30}
    tables = {"system": system, "interaction": interaction, "method": method, "scf": scf}
    return stdask.run(tables | {"grid": {"shape": [48], "chunks": [30]}}, output, resume=resume)


def moment(result):
    return abs(np.linalg.det(result.cell)) * float(result.spin_density.mean())


@pytest.mark.parametrize("name", PAPER_METHODS)
def test_without_a_moment_every_method_gives_its_spinless_answer(name):
    spinless = run(RING, name=name)
    for keys in ({}, {"magnetization": 0}):
        result = run(RING | {"spin": True} | keys, name=name)
        assert result.energy == pytest.approx(spinless.energy, abs=1e-9)
        assert distance(result, spinless) < 1e-8
        assert not result.spin_density.any() and not result.spin_potential.any()
    assert "spin_density" not in spinless and "magnetization" not in spinless.attrs


def test_free_spins_are_halves_of_two_spinless_gases():
    up, down = (run(RING | {"particles": n}, {}) for n in (8, 4))
    result = run(RING | {"spin": True, "magnetization": 2}, {})
    assert result.energy == pytest.approx((up.energy + down.energy) / 2, abs=1e-5)
    assert result.mu == pytest.approx((up.mu + down.mu) / 2, abs=1e-4)
    assert np.abs(result.spin_density - (up.density - down.density) / 2).max() < 1e-4
    assert (result.magnetization, moment(result)) == pytest.approx((2, 2), abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fully_polarised_gas_does_not_feel_a_contact_interaction(sign):
    result = run(RING | {"spin": True, "magnetization": 6 * sign})
    free = run(RING | {"particles": 12}, {})
    assert (result.energy, result.mu) == pytest.approx((free.energy / 2, free.mu), abs=1e-4)
    assert (result.spin_density == sign * result.density).all()


def test_a_free_magnetization_is_that_of_the_least_energy():
    """Stoner's ferromagnet, which the smearing keeps from being fully polarised."""
    tables = {
        "interaction": {"pair": "contact", "strength": 10.0},
        "method": {"name": "st3p", "accuracy": 1e-6, "smearing": 0.5, "occupation": "fermi-dirac"},
        "scf": {"tolerance": 1e-6},
    }
    system = {"cell": [4, 4], "lattice": {"depth": 0.2, "period": 4}, "particles": 3, "spin": True}
    free = stdask.run(tables | {"system": system | {"magnetic_moments": 2.5}})
    assert 1 < free.magnetization < 2.9
    assert moment(free) == pytest.approx(free.magnetization, abs=1e-6)
    systems = (system | {"magnetization": free.magnetization + step} for step in (-0.05, 0, 0.05))
    less, same, more = (stdask.run(tables | {"system": fixed}).energy for fixed in systems)
    assert same == pytest.approx(free.energy, abs=1e-6)
    assert less > same < more


def test_a_run_with_spin_resumes_only_at_its_magnetization(tmp_path):
    system, path = RING | {"spin": True, "magnetization": 2}, tmp_path / "spin.zarr"
    straight = run(system)
    with pytest.warns(StdaskWarning, match="not converged"):
        run(system, output=path, max_iterations=2)
    resumed = run(system, output=path, resume=True)
    assert resumed.iterations == straight.iterations
    assert float(np.abs(resumed.spin_density - straight.spin_density).max()) < 1e-7
    with pytest.raises(InputError, match=r"system\.magnetization"):
        run(system | {"magnetization": 1}, output=path, resume=True)


def test_a_run_with_spin_serves_as_a_start(tmp_path):
    system, path = RING | {"spin": True, "magnetization": 2}, tmp_path / "spin.zarr"
    run(system, output=path)
    assert run(system, start=path).iterations == 1
    assert run(system | {"magnetization": 3}, start=path).magnetization == pytest.approx(3)
    # The default tolerance allows single precision, which rounds this energy by about 1e-6.
    warm, cold = run(RING, start=path, tolerance=1e-7), run(RING, tolerance=1e-7)
    assert warm.energy == pytest.approx(cold.energy, abs=1e-6)


def set_up(atoms=None, **keys):
    atoms = atoms or bulk("NaAl", "cesiumchloride", a=3.7)
    return resolve(load_settings({"system": {"structure": atoms, "repeat": [2, 1, 1], **keys}}))


@pytest.mark.parametrize(
    ("given", "moments", "row"),
    [
        ({"al": -2}, [0, -2, 0, -2], "from the moments Al -2"),
        (np.array([1, 0.5]), [1, 0.5, 1, 0.5], "Na 1, Al 0.5"),
        ([1, 2, 0, -2], [1, 2, 0, -2], "Na 0 to 1, Al -2 to 2"),
        (1, [1, 1, 1, 1], "Na 1, Al 1"),
        (None, [0, 0, 0, 0], "stays at zero"),
    ],
)
def test_the_first_guess_has_the_given_moments(given, moments, row):
    setup = set_up(spin=True, magnetic_moments=given)
    assert setup.moments.tolist() == moments
    assert row in dict(summary(setup))["spin"]
    [m] = Threads(1).run(rough_density(setup, setup.layout(Cores(2))).spin.gathered())
    assert m.sum() * setup.grid.point_volume == pytest.approx(sum(moments), abs=0.01)


def test_the_default_moments_are_the_structure_s_or_those_of_magnetic_elements():
    atoms = bulk("FeAl", "cesiumchloride", a=2.9)
    keys = {"gaussian_nuclei": {"Fe": 1.0}}
    assert set_up(atoms, spin=True, **keys).moments.tolist() == [3, 0, 3, 0]
    atoms.set_initial_magnetic_moments([-1, 0.5])
    assert set_up(atoms, spin=True, **keys).moments.tolist() == [-1, 0.5, -1, 0.5]
    assert set_up(atoms, **keys).moments.tolist() == [-1, 0.5, -1, 0.5]
    spinless = set_up(atoms, spin=False, **keys)
    assert spinless.moments is None and "are not used" in dict(summary(spinless))["spin"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"spin": False, "magnetization": 0}, "magnetization cannot go with spin = false"),
        ({"spin": False, "magnetic_moments": 1}, "magnetic_moments cannot go with spin = false"),
        ({"magnetization": -9}, "more than the 8 particles"),
        ({"magnetic_moments": [1, 1, 1]}, "3 entries for 2 atoms"),
        ({"magnetic_moments": []}, "0 entries for 2 atoms"),
        ({"magnetic_moments": {"Fe": 2}}, "has no Fe"),
        ({"magnetic_moments": {"Na": 2}}, "1 valence electrons of Na"),
        ({"magnetic_moments": [1, "up"]}, r"system\.magnetic_moments.*'up'"),
        ({"magnetic_moments": True}, r"system\.magnetic_moments.*not true"),
    ],
)
def test_impossible_spins_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        set_up(**{"spin": True} | keys)


def test_a_model_s_spin_keys_are_checked():
    with pytest.raises(InputError, match="in place of mu"):
        run({"cell": [8], "mu": 1, "spin": True, "magnetization": 1})
    with pytest.raises(InputError, match="a model takes one number"):
        run(RING | {"spin": True, "magnetic_moments": [1, 2]})


@pytest.mark.parametrize(
    ("name", "spin", "xc", "remedy"),
    [
        ("tf", False, "pbe", "use an LDA"),
        ("st7", True, "pbe", "use an LDA"),
        ("st7", False, "pbe", "smearing"),
        ("tf", True, None, "smearing"),
    ],
)
def test_a_stall_with_a_gradient_functional_names_its_remedy(name, spin, xc, remedy):
    tables = {"system": RING | {"spin": spin}, "method": {"name": name}, "interaction": {"xc": xc}}
    assert remedy in advice({"settings": load_settings(tables).as_json()}, [1e-3] * 20)
