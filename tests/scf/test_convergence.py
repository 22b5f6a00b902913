"""Default settings converge, and what deserves doubt is said."""

import re

import pytest
from ase.build import fcc111, molecule
from cases import PAPER_METHODS, aluminium, icosahedron

import stdask

# An icosahedron of 147 atoms is among the manual's examples, which have the same limit.
SYSTEMS = {
    "Al32": ({"structure": aluminium(2)}, 12),
    "Al2048": ({"structure": aluminium(8)}, 12),
    "slab": ({"structure": fcc111("Al", (2, 2, 6), a=4.05, vacuum=6)}, 30),
    "thick slab": (
        {"structure": fcc111("Al", (1, 2, 120), a=4.05, vacuum=15, orthogonal=True)},
        12,
    ),
    "Al13+": ({"structure": icosahedron(2), "charge": 1}, 30),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_iterations(name):
    system, most = SYSTEMS[name]
    assert stdask.run({"system": system}).iterations <= most


@pytest.mark.filterwarnings("ignore:.*reaches the edge of the open box")
@pytest.mark.parametrize(
    ("system", "tables"),
    [
        (
            {"structure": molecule("H2")},
            {"grid": {"spacing": 0.21}, "method": {"smearing": 0.02, "halo": 4}},
        ),
        (
            {"structure": molecule("C6H6"), "gaussian_nuclei": {"C": 0.4, "H": 0.4}},
            {"method": {"halo": 5}},
        ),
    ],
    ids=["hydrogen", "benzene"],
)
def test_deep_wells_beside_vacuum(system, tables):
    """Deep wells take hundreds of time nodes, so the box and the halo are kept small."""
    assert stdask.run({"system": system | {"vacuum": 4.5}, **tables}).iterations <= 30


def test_magnesium_cluster(shared):
    system = {
        "structure": shared / "structures/Mg8.vasp",
        "pseudopotentials": {"Mg": shared / "pseudopotentials/mg.lda.recpot"},
    }
    assert stdask.run({"system": system}).iterations <= 30


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_every_method_converges_without_smearing(method):
    assert stdask.run({"system": {"structure": aluminium()}, "method": {"name": method}}).converged


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"system": {"structure": icosahedron(2), "vacuum": 3}, "method": {"halo": 8}},
            "reaches the edge of the open box",
        ),
        ({"system": {"structure": aluminium()}, "grid": {"spacing": 1}}, "too coarse for .* Al"),
        ({"system": {"structure": aluminium()}, "scf": {"max_iterations": 2}}, "not converged"),
        (
            {
                "system": {"structure": icosahedron(1), "vacuum": 7},
                "method": {"name": "st7", "smearing": 0.05, "halo": 8},
                "scf": {"tolerance": 1e-2},
            },
            "negative in places",
        ),
    ],
)
def test_warnings(tables, message):
    with pytest.warns(stdask.StdaskWarning) as caught:
        stdask.run(tables)
    assert any(re.search(message, str(warning.message)) for warning in caught)
