"""The entropy, the internal energy and the pressure of hot electrons, and their functional."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, Hartree
from command import in_process
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit

import stdask
from stdask.terms.xc.functional import functional_named

# Groth et al., Phys. Rev. Lett. 119, 135001 (2017): b1 to b4, c1 and c2, d1 to d5, and e1 to e5.
UNPOLARISED = (
    [0.3436902, 7.82159531356, 0.300483986662, 15.8443467125],
    [0.8759442, -0.230130843551],
    [0.72700876, 2.38264734144, 0.30221237251, 4.39347718395, 0.729951339845],
    [0.25388214, 0.815795138599, 0.0646844410481, 15.0984620477, 0.230761357474],
)
POLARISED = (
    [0.84987704, 3.04033012073, 0.0775730131248, 7.57703592489],
    [0.91126873, -0.0307957123308],
    [1.48658718, 4.92684905511, 0.0849387225179, 8.3269821188, 0.218864952126],
    [0.27454097, 0.400994856555, 2.88773194962, 6.33499237092, 24.823008753],
)
LAMBDA = np.cbrt(4 / (9 * np.pi))


def published_fit(rs, temperature, polarisation):
    """The xc free energy per electron."""

    def of_gas(omega, b, c, d, e):
        t = 2 * temperature * (LAMBDA * rs / omega) ** 2

        def ratio(k):
            return (k[0] + k[1] * t**2 + k[2] * t**4) / (1 + k[3] * t**2 + k[4] * t**4)

        a = np.polyval([1.7035, -0.09227, 3.04363, 0, 0.75], t) / (np.pi * LAMBDA)
        a *= np.tanh(1 / t) / (1 + 8.31051 * t**2 + 5.1105 * t**4)
        b = np.tanh(t**-0.5) * ratio([*b, np.sqrt(1.5) * omega * b[2] / LAMBDA])
        d, e = np.tanh(t**-0.5) * ratio(d), np.tanh(1 / t) * ratio(e)
        c = (c[0] + c[1] * np.exp(-1 / t)) * e
        return -(omega * a + b * np.sqrt(rs) + c * rs) / (rs * (1 + d * np.sqrt(rs) + e * rs))

    theta = 2 * temperature * (LAMBDA * rs) ** 2
    alpha = 2 - (2 / 3 + 3.18747258 * rs) / (1 + 7.74662802 * rs) * np.exp(-1.85909536 * theta)
    share = ((1 + polarisation) ** alpha + (1 - polarisation) ** alpha - 2) / (2**alpha - 2)
    return (1 - share) * of_gas(1, *UNPOLARISED) + share * of_gas(np.cbrt(2), *POLARISED)


def ideal_gas(density, temperature):
    """The kinetic energy and the entropy of each electron."""

    def moment(power, mu):
        def weight(energy):
            return np.sqrt(2) / np.pi**2 * energy**power * expit((mu - energy) / temperature)

        return quad(weight, 0, 50)[0] / density

    mu = brentq(lambda mu: moment(0.5, mu) - 1, -10, 10)
    return moment(1.5, mu), (5 / 3 * moment(1.5, mu) - mu) / temperature


def hot(name, temperature, **keys):
    return {"name": name, "occupation": "fermi-dirac", "smearing": temperature, **keys}


# libxc interpolates in the polarisation as Karasiev et al. do, which differs a little.
@pytest.mark.parametrize(("shares", "error"), [([1], 1e-9), ([1, 0], 1e-9), ([0.8, 0.2], 2e-3)])
def test_gdsmfb_is_the_published_fit(shares, error):
    pytest.importorskip("pyscf")
    for rs, temperature in 10 ** np.random.default_rng(0).uniform([0, -2], [1, 1], (20, 2)):
        density, functional = (
            3 / (4 * np.pi * rs**3),
            functional_named("lda_xc_gdsmfb", temperature),
        )
        energy, _, _ = functional(density * np.array(shares)[:, None], np.empty((0, 1)))
        expected = published_fit(rs, temperature, shares[0] - shares[-1])
        assert energy / density == pytest.approx(expected, rel=error)


@pytest.mark.parametrize("name", ["kohn-sham", "stv", "tf"])
@pytest.mark.parametrize("temperature", [0.1, 1.0])
def test_nuclei_smeared_into_jellium_hold_the_ideal_gas(name, temperature):
    edge, width = 3.0, 2.0
    atom, volume = Atoms("H", cell=[edge * Bohr] * 3, pbc=True), edge**3
    system = {"structure": atom, "gaussian_nuclei": {"H": width}}
    tables = {
        "system": system,
        "method": hot(name, f"{temperature} Ha"),
        "interaction": {"xc": "none"},
    }
    result = stdask.run(tables)
    kinetic, entropy = ideal_gas(1 / volume, temperature)
    # Point charges on a simple cubic lattice in jellium, and what their smearing adds.
    madelung, of_width = -1.4186487 / edge, 2 * np.pi * width**2 / volume
    assert result.internal_energy - madelung - of_width == pytest.approx(kinetic, rel=1e-3)
    assert result.entropy == pytest.approx(entropy, rel=2e-3)
    if name != "tf":
        ideal = result.pressure * volume - madelung / 3 - of_width
        assert ideal == pytest.approx(2 / 3 * kinetic, rel=1e-3)


@pytest.mark.parametrize("name", ["kohn-sham", "stv", "tf"])
def test_the_entropy_is_the_slope_of_the_free_energy_with_that_of_xc(name, tmp_path):
    pytest.importorskip("pyscf")
    keys = {"kpoints": [1, 1, 1], "cutoff": 7} if name == "kohn-sham" else {}

    def run(temperature, output=None):
        system = {"structure": bulk("Al"), "pseudopotentials": "builtin"}
        method = hot(name, f"{temperature} eV", **keys)
        return stdask.run(
            {"system": system, "method": method, "interaction": {"xc": "gdsmfb"}}, output
        )

    result = run(8, tmp_path / "hot.zarr")
    slope = (run(8.1).energy - run(7.9).energy) * Hartree / 0.2
    assert result.entropy == pytest.approx(-slope, rel=3e-4)
    orbitals_alone = -float(result.history_entropy_term[-2]) * Hartree / 8
    assert orbitals_alone > 1.02 * result.entropy
    assert result.zero_smearing_energy == result.energy

    lines = in_process("info", tmp_path / "hot.zarr").stdout.splitlines()
    rows = {line[:12].strip(): line[12:].split() for line in lines}
    assert rows["internal"][-2] == f"{result.internal_energy * Hartree:.5f}"
    assert rows["entropy"][0] == f"{result.entropy:.6f}" and "no smearing" not in rows
    assert ("pressure" in rows) == (name != "tf")
    assert ("usual error" in rows) == (name != "kohn-sham")
