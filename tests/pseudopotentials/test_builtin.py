import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stdask.errors import InputError
from stdask.pseudopotentials.builtin import builtin_species, gaussian_nucleus

Q = np.append(1e-3, np.linspace(0.013, 6, 200))


def aluminium(q):
    bracket = (3 - 0.1107 * 1.15) * np.cos(1.15 * q) + 0.1107 * np.sin(1.15 * q) / q
    return -4 * np.pi / q**2 * bracket * np.exp(-((q / 3.5) ** 6))


def sodium(q, alpha=3.499, core=0.494):
    beta = (alpha**3 - 2 * alpha) / (4 * (alpha**2 - 1))
    amplitude = alpha**2 / 2 - alpha * beta
    k2 = (q * core) ** 2
    screening = 1 / (k2 + alpha**2) + 2 * alpha * beta / (k2 + alpha**2) ** 2
    return 4 * np.pi * core**2 * (-1 / k2 + screening + 2 * amplitude / (k2 + 1) ** 2)


def gaussians(q, charge, width, c1=0.0, c2=0.0):
    k2 = (q * width) ** 2
    polynomial = (2 * np.pi) ** 1.5 * width**3 * (c1 + c2 * (3 - k2))
    return (polynomial - 4 * np.pi * charge / q**2) * np.exp(-k2 / 2)


CLOSED_FORMS = {
    "Al": (3, aluminium(Q), 6e-4),
    "Na": (1, sodium(Q), 6e-4),
    "H": (1, gaussians(Q, 1, 0.2, -4.18023680, 0.72507482), 1e-6),
    "He": (2, gaussians(Q, 2, 0.2, -9.11202340, 1.69836797), 1e-6),
}


@pytest.mark.parametrize("symbol", CLOSED_FORMS)
def test_tables_are_short_and_have_the_analytic_transform(symbol):
    valence, v, tolerance = CLOSED_FORMS[symbol]
    species = builtin_species(symbol)
    assert species.valence == valence
    error = species.form_factor(Q) - v - 4 * np.pi * valence / Q**2
    assert np.abs(error).max() < tolerance
    assert abs(error[0]) < 1e-5
    assert species.radii[-1] < 8.5
    assert species.potential[-2:] == pytest.approx(-valence / species.radii[-2:], abs=1e-8)


def test_other_elements_have_none():
    assert builtin_species("Fe") is None


@given(st.floats(0.02, 1.5))
def test_gaussian_nucleus(width):
    oxygen = gaussian_nucleus("O", width)
    assert oxygen.valence == 8
    expected = gaussians(Q, 8, width) + 32 * np.pi / Q**2
    assert oxygen.form_factor(Q) == pytest.approx(expected, abs=2e-5)
    assert oxygen.form_factor(np.zeros(1)) == pytest.approx(16 * np.pi * width**2)


@pytest.mark.parametrize(("symbol", "width"), [("X", 0.3), ("O", 0), ("O", -1), ("O", np.nan)])
def test_impossible_nuclei_are_refused(symbol, width):
    with pytest.raises(InputError, match="Gaussian nucleus"):
        gaussian_nucleus(symbol, width)


def test_ions_start_without_scipy():
    code = (
        "import sys, stdask.pseudopotentials.formats, stdask.pseudopotentials.builtin as b;"
        "b.builtin_species('Al'); sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
