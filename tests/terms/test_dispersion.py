"""D3 in a run beside the library's own calculator, and tiles beside the whole cell."""

from itertools import product
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree
from dftd3.ase import DFTD3
from scipy.spatial.transform import Rotation
from systems import kohn_sham, rattled

import stdask
from stdask.input.functionals import functional_name
from stdask.input.input_file import load_settings
from stdask.parallel.executor import Threads
from stdask.parallel.lazy import total
from stdask.setup.resolve import resolve
from stdask.terms import d3, dispersion
from stdask.terms.parts import Density
from stdask.terms.xc.libxc import Libxc

INPUTS = Path(__file__).parents[1] / "structures/inputs"


def derivatives_of(system):
    """The number of tiles, and the energy, forces and virial in atomic units."""
    setup = resolve(load_settings({"system": system}))
    term = dispersion.Dispersion.of("pbe", setup.ions, setup.grid)
    parts, forces = term.derivatives(Density()), np.zeros((setup.atom_count, 3))
    energy, stress, *pieces = Threads(2).run(term.energy, total(parts.stress), *parts.forces)
    for atoms, on_them in pieces:
        np.add.at(forces, atoms, on_them)
    return len(pieces), energy, forces, stress * setup.grid.volume


def in_a_supercell(atoms):
    """The library's energy, forces and virial, with more vacuum than its range."""
    atoms = atoms.copy()
    atoms.center(vacuum=20, axis=np.flatnonzero(~atoms.pbc))
    atoms.pbc = True
    atoms.calc = DFTD3(damping="d3bj", params_tweaks={"method": "pbe", "atm": False})
    virial = atoms.get_stress(voigt=False) * atoms.get_volume() / Hartree
    return atoms.get_potential_energy() / Hartree, atoms.get_forces() * Bohr / Hartree, virial


def test_a_run_gains_what_the_library_s_calculator_gives():
    atoms = rattled(bulk("Si"), 0.1)
    plain = kohn_sham(atoms, "spms", 5, 1, "pbe")
    with_d3 = stdask.run(plain | {"interaction": {"dispersion": "d3"}})
    without = stdask.run(plain)
    atoms.calc = DFTD3(damping="d3bj", params_tweaks={"method": "pbe", "atm": False})
    energy = with_d3.energy_parts["dispersion"]
    assert Hartree * energy == pytest.approx(atoms.get_potential_energy())
    assert with_d3.energy - without.energy == pytest.approx(energy)
    forces = (with_d3.forces - without.forces).values * Hartree / Bohr
    assert forces == pytest.approx(atoms.get_forces(), abs=1e-5)
    stress = full_3x3_to_voigt_6_stress(np.subtract(with_d3.stress, without.stress))
    assert stress * Hartree / Bohr**3 == pytest.approx(atoms.get_stress(), abs=1e-6)


@pytest.mark.parametrize("boundary", ["periodic", "slab", "wire", "open"])
@pytest.mark.parametrize("repeat", [(7, 1, 1), (1, 1, 7), (6, 5, 6)], ids=str)
def test_tiles_add_up_to_the_whole(repeat, boundary, monkeypatch):
    cell = np.array([[7.5, 0, 0], [1, 7, 0], [0, 0, 7.5]])
    unit = Atoms("NaAlAl", [[0, 0, 0], [2.4, 1, 1], [3, 3, 2.6]], cell=cell, pbc=True)
    unit.pbc = {"slab": [1, 1, 0], "wire": [0, 0, 1]}.get(boundary, True)
    system = {"structure": rattled(unit.repeat(repeat), 0.2), "boundary": boundary}
    uncut, energy, forces, stress = derivatives_of(system)
    monkeypatch.setattr(dispersion, "MOST_WHOLE", 0)
    many, *tiled = derivatives_of(system)
    assert uncut == 1 and many >= 3 and tiled[0] == pytest.approx(energy, rel=5e-3)
    assert tiled[1] == pytest.approx(forces, abs=0.01 * np.abs(forces).max())
    assert tiled[2] == pytest.approx(stress, abs=0.02 * np.abs(stress).max())


def test_a_gold_slab_with_its_normal_along_x():
    atoms = ase.io.read(INPUTS / "d3-turned-slab/s.xyz")
    system = {"structure": atoms, "boundary": "slab", "gaussian_nuclei": {"Au": 0.5}}
    assert derivatives_of(system)[1] == pytest.approx(in_a_supercell(atoms)[0], abs=1e-6)


@pytest.mark.parametrize("pbc", list(product((False, True), repeat=3)), ids=str)
def test_any_axes_may_be_periodic_and_point_anywhere(pbc):
    cell = [[2.9, 0, 0], [1.4, 2.6, 0], [0.5, 0.4, -4.7]]
    atoms = Atoms("AuPt", [[0, 0, 0], [1.5, 0.8, -2.3]], cell=cell, pbc=pbc)
    energy, forces, virial = in_a_supercell(atoms)
    for turn in Rotation.random(4, 0).as_matrix():
        turned = (rows @ turn / Bohr for rows in (atoms.positions + 7, atoms.cell.array))
        result = d3.two_body("pbe", atoms.numbers, *turned, pbc)
        assert result.energy == pytest.approx(energy, abs=1e-6)
        assert result.forces == pytest.approx(forces @ turn, abs=1e-7)
        assert result.virial == pytest.approx(turn.T @ virial @ turn, abs=5e-6)


@pytest.mark.parametrize("boundary", ["periodic", "slab"])
def test_tiles_turn_with_their_cell(boundary, monkeypatch):
    """A tile is periodic along the axes that are not cut."""
    monkeypatch.setattr(dispersion, "MOST_WHOLE", 0)
    atoms = rattled(bulk("Al", cubic=True).repeat((10, 1, 1)))
    tiles, energy, forces, virial = derivatives_of({"structure": atoms, "boundary": boundary})
    turn = np.array([[0, 0.6, 0.8], [0, -0.8, 0.6], [1, 0, 0]])
    atoms.set_cell(atoms.cell @ turn, scale_atoms=True)
    turned = derivatives_of({"structure": atoms, "boundary": boundary})
    assert turned[0] == tiles == 3 and turned[1] == pytest.approx(energy, abs=1e-8)
    assert turned[2] == pytest.approx(forces @ turn, abs=1e-8)
    assert turned[3] == pytest.approx(turn.T @ virial @ turn, abs=1e-7)


@pytest.mark.parametrize("xc", d3._NAMES)
def test_each_functional_is_spelt_as_the_input_and_the_libraries_have_it(xc):
    assert functional_name(xc) == xc and (xc == "pbe" or Libxc.named(xc.split("+")))
    argon = np.array([18, 18]), 5 * np.eye(3)[:2]
    assert d3.two_body(xc, *argon, np.eye(3), (False,) * 3).energy < 0


@pytest.mark.parametrize(
    ("system", "interaction", "cause"),
    [
        ({"structure": bulk("Al")}, {}, 'no parameters for xc = "lda"; it has them for pbe'),
        ({"structure": bulk("Al")}, {"pair": "none"}, 'no parameters for xc = "none"'),
        ({"structure": bulk("Al")}, {"dispersion": "d4"}, "d3"),
        ({"cell": [9], "particles": 2}, {}, "a model has none"),
    ],
)
def test_what_has_no_parameters_is_refused(system, interaction, cause):
    with pytest.raises(stdask.InputError, match=cause):
        stdask.run({"system": system, "interaction": {"dispersion": "d3", **interaction}})
