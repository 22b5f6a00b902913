"""The functionals beside libxc, and their potentials beside finite differences of the energy."""

import numpy as np
import pytest
from cases import disorder, grid_points

from stdask.errors import InputError
from stdask.input.functionals import functional_name
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.system.grid import Grid
from stdask.system.pairs import Contact
from stdask.terms.parts import Density
from stdask.terms.xc.cube_root import cube_roots
from stdask.terms.xc.exchange import Exchange
from stdask.terms.xc.functional import functional_named
from stdask.terms.xc.logarithm import exp, log
from stdask.terms.xc.rounded import Rounded
from stdask.terms.xc.semilocal import Semilocal

OBLIQUE = np.array([[6.0, 0.4, -0.3], [1.5, 6.5, 0.2], [-1.0, 2.0, 7.0]])
GRID = Grid(OBLIQUE, (9, 10, 14), (True,) * 3, np.zeros(3))
IN_LIBXC = {
    "exchange": "lda_x",
    "lda": "lda_x+lda_c_pz",
    "lda-pw": "lda_x+lda_c_pw",
    "pbe": "gga_x_pbe+gga_c_pbe",
    "lda_x+lda_c_vwn": "lda_x+lda_c_vwn",
    "gga_x_b88+gga_c_lyp": "gga_x_b88+gga_c_lyp",
    "gga_x_rpbe+lda_c_pw": "gga_x_rpbe+lda_c_pw",
}


def evaluate(term, density, chunk=(9, 6, 5)):
    layout = Layout.regular(density.shape[1:], chunk)
    energy, potential = term(Density.of(*(Field.from_array(part, layout) for part in density)))
    energy, *potential = Threads(1).run(energy, *(part.gathered() for part in potential.fields))
    return energy, np.array(potential)


def rough(mean, spins):
    noise = [disorder(GRID.shape, seed=seed, amplitude=0.01) for seed in range(spins)]
    return np.array(noise) + mean * np.array([1, 0.4])[:spins, None, None, None]


def test_cube_roots_are_exact_to_rounding():
    values = 10 ** np.random.default_rng(0).uniform(-37, 37, (2, 5001))
    np.testing.assert_allclose(cube_roots(values.copy()), np.cbrt(values), rtol=2e-15)
    np.testing.assert_allclose(cube_roots(values.copy().T), np.cbrt(values.T), rtol=2e-15)


def test_the_logarithm_and_the_exponential_are_exact_to_rounding():
    generator = np.random.default_rng(0)
    values = np.append(10 ** generator.uniform(-300, 300, 500), 1 + generator.normal(0, 0.1, 500))
    np.testing.assert_allclose(list(map(log, values)), np.log(values), rtol=1e-15)
    powers = generator.uniform(-30, 30, 1000)
    np.testing.assert_allclose(list(map(exp, powers)), np.exp(powers), rtol=1e-14)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", IN_LIBXC)
def test_functionals_are_those_of_libxc(name, spins):
    libxc = pytest.importorskip("pyscf.dft.libxc")
    rng, functional = np.random.default_rng(0), functional_named(name)
    n = 10 ** rng.uniform(-5, 2, 500) * 10 ** rng.uniform(-3, 0, (spins, 500))
    slopes = (
        rng.normal(size=(spins, 3, 500)) * n[:, None] ** (4 / 3) * 10 ** rng.uniform(-1, 2, 500)
    )
    pairs = [(0, 0), (0, 1), (1, 1)][: (2 * spins - 1) * functional.needs_gradient]
    sigma = np.array([(slopes[i] * slopes[j]).sum(axis=0) for i, j in pairs]).reshape(-1, 500)
    given = np.concatenate([n[:, None], slopes], axis=1) if pairs else n
    per_particle, expected, *_ = libxc.eval_xc(IN_LIBXC[name], given.squeeze(), spin=spins - 1)

    energy, *derivatives = functional(n.copy(), sigma)
    assert energy == pytest.approx((n @ per_particle).sum(), rel=1e-11)
    for ours, theirs in zip(derivatives[: 1 + bool(pairs)], expected, strict=False):
        assert ours == pytest.approx(theirs.T.reshape(ours.shape), rel=1e-7)


every_term = pytest.mark.parametrize(
    "name", ["lda", "lda-pw", "pbe", "rounded pbe", "contact", "gga_xc_xlyp"]
)


def term_named(name):
    if name.startswith("gga"):
        pytest.importorskip("pyscf")
    if name == "contact":
        return Exchange.on(GRID, Contact(3, 0.7), 1e-3)
    term = Semilocal(GRID, functional_named(name.removeprefix("rounded ")), floor=1e-3)
    if name.startswith("rounded"):
        return Rounded(term, Field.from_array(np.full(GRID.shape, 0.01), Layout.whole(GRID.shape)))
    return term


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("mean", [0.0, 0.03, 1.0])
@every_term
def test_the_potential_is_the_derivative_of_the_energy(name, mean, spins):
    term, density = term_named(name), rough(mean, spins)
    change = 1e-7 * np.random.default_rng(1).normal(size=density.shape)
    higher, lower = (evaluate(term, density + sign * change)[0] for sign in (1, -1))
    _, potential = evaluate(term, density)
    expected = (potential * change).sum() * GRID.point_volume
    assert (higher - lower) / 2 == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("mean", [0.0, 0.03, 1.0])
@every_term
def test_spin_without_a_moment_changes_nothing(name, mean):
    term, density = term_named(name), rough(mean, 1)
    without_moment = evaluate(term, np.concatenate([density, 0 * density]))
    energy, potential = evaluate(term, density, chunk=GRID.shape)
    assert without_moment[0] == pytest.approx(energy, rel=1e-12)
    assert np.abs(without_moment[1] - [potential[0], 0 * potential[0]]).max() < 1e-11


@pytest.mark.parametrize("periodic", [True, False])
def test_pbe_gives_a_gaussian_its_radial_integral(periodic):
    grid = Grid(1.6 * OBLIQUE, (30, 32, 36), (periodic,) * 3, np.zeros(3))
    r = np.linalg.norm(grid_points(grid.cell, grid.shape) - grid.cell.sum(axis=0) / 2.03, axis=-1)
    pbe = functional_named("pbe")
    energy, potential = evaluate(Semilocal(grid, pbe), np.exp(-(r**2))[None], (11, 32, 20))

    r = np.arange(0.005, 5, 0.01)
    n = np.exp(-(r**2))
    shells = [
        pbe(np.array([[a]]), np.array([[b]]))[0] for a, b in zip(n, (2 * r * n) ** 2, strict=True)
    ]
    assert energy == pytest.approx(4 * np.pi * 0.01 * r**2 @ shells, abs=2e-5)
    assert np.abs(potential).max() < 1.5


def test_a_contact_interaction_acts_between_unlike_spins_only():
    n, m = density = rough(1.0, 2)
    direct, between = (0.7 * e.sum() * GRID.point_volume for e in (n**2 / 2, (n**2 - m**2) / 4))
    exchange, _ = evaluate(Exchange.on(GRID, Contact(3, 0.7), 1e-6), density)
    assert direct + exchange == pytest.approx(between, rel=1e-8)


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("LDA_PW", "lda-pw"),
        ("GGA_C_PBE + GGA_X_PBE", "pbe"),
        ("gga_c_lyp+XC_GGA_X_B88", "gga_x_b88+gga_c_lyp"),
    ],
)
def test_a_functional_has_one_name(given, name):
    assert functional_name(given) == name


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("B3LYP", "b3lyp is a hybrid"),
        ("hyb_gga_xc_pbeh", "is a hybrid"),
        ("gga_x_pbe+mgga_c_scan", "mgga_c_scan is a meta-GGA"),
        ("pbee", "did you mean 'pbe'"),
        ("lda_x+lda_x", "twice"),
        ("gga_x_pbesol", "did you mean 'gga_x_pbe_sol'"),
        ("gga_k_tfvw", "kinetic"),
        ("gga_x_lb", "no energy"),
        ("lda_x_2d", "three dimensions"),
        ("gga_xc_vv10", "van der Waals"),
    ],
)
def test_what_is_no_lda_or_gga_is_refused_by_name(name, message):
    pytest.importorskip("pyscf")
    with pytest.raises(InputError, match=message):
        functional_named(functional_name(name))
