"""The default table, against a plain reading of its files."""

import numpy as np
import pytest
from ase.data import chemical_symbols

from stdask.errors import InputError
from stdask.pseudopotentials import spms
from stdask.pseudopotentials.formats import read_pseudopotential

ELEMENTS = chemical_symbols[1:58] + chemical_symbols[72:84]


def test_the_table_has_69_elements():
    assert list(spms.files()) == ELEMENTS
    assert len(ELEMENTS) == 69


@pytest.mark.parametrize("symbol", ELEMENTS)
def test_charge_and_projectors_are_those_of_the_file(symbol):
    path = spms.files()[symbol]
    species, lines = read_pseudopotential(path, symbol), path.read_text().split("\n")
    assert species.valence == float(lines[1].split()[1]) == int(path.name.split("_")[2])
    assert species.functional == "pbe"
    assert (species.core_density is not None) == ("_n_" in path.name)

    size, counts = int(lines[2].split()[4]), [int(word) for word in lines[4].split()[:4]]
    projectors, start = iter(species.projectors), 6
    for momentum in np.flatnonzero(counts):
        _, r, *functions = np.loadtxt(lines[start + 1 : start + 1 + size]).T
        for energy, function in zip(lines[start].split()[1:], functions, strict=True):
            projector = next(projectors)
            assert (projector.angular_momentum, projector.strength) == (momentum, float(energy))
            assert np.abs(r * projector.beta(r) - function).max() < 2e-6 * np.abs(function).max()
        start += size + 1
    assert len(species.projectors) == sum(counts)

    _, r, v = np.loadtxt(lines[start + 1 : start + 1 + size]).T
    assert np.abs(species.potential[1:] - v[1 : len(species.radii)]).max() < 1e-10
    integral = np.trapezoid(4 * np.pi * r * (r * v + species.valence), r)
    origin = 4 * np.pi * species.valence * r[1] ** 2 / 12  # what the trapezoid rule misses there
    assert species.form_factor(r[:1])[0] == pytest.approx(integral + origin, abs=2e-5)

    # The makers' own plane-wave cutoff for an error of 1e-3 hartree per atom.
    coarse = next(float(line.split(":")[1].split()[0]) for line in lines if "Ecut (1e-3" in line)
    assert coarse < species.cutoff < 2 * coarse


def test_a_copy_that_lost_its_recommendation_is_refused(read):
    text = spms.files()["H"].read_text()
    with pytest.raises(InputError, match="cut short: <INFO>"):
        read(text[: text.index("# Mesh size")], "H")
