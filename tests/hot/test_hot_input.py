"""What hot matter gets by default, and what it is refused."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, Hartree

import stdask
from stdask.errors import InputError, StdaskWarning
from stdask.input.input_file import load_settings
from stdask.job.journal import Mode
from stdask.job.kinds import KINDS
from stdask.pseudopotentials.builtin import gaussian_nucleus
from stdask.pseudopotentials.frozen_core import atomic_levels, frozen_core
from stdask.pseudopotentials.species import Species
from stdask.setup.resolve import resolve
from stdask.system.structure import DALTON

AL = bulk("Al", cubic=True)


def set_up(temperature, system=None, **method):
    method = {"occupation": "fermi-dirac", "smearing": temperature, **method}
    return resolve(load_settings({"system": {"structure": AL} | (system or {}), "method": method}))


def dynamics(md, atoms=AL, **method):
    system = {"structure": atoms, "pseudopotentials": "builtin"}
    tables = {"system": system, "method": {"name": "kohn-sham"} | method, "md": md}
    return KINDS["md"].job_for(load_settings(tables), None, Mode.NEW).setup


def test_neon_has_the_levels_of_the_exchange_only_lda():
    gto = pytest.importorskip("pyscf.gto")
    atom = gto.M(atom="Ne", basis="unc-cc-pvtz", verbose=0).RKS(xc="lda_x")
    atom.grids.atom_grid = (50, 14)
    levels = list(atomic_levels(10).values())
    assert levels == pytest.approx(atom.run().mo_energy[:3], abs=0.03)


@pytest.mark.parametrize(
    ("symbol", "valence", "shell"),
    [("Al", 3, "2p"), ("Na", 9, "1s"), ("Ga", 3, "3d"), ("Cu", 1, "3d"), ("W", 14, "4f")],
)
def test_the_valence_says_which_shell_thaws_first(symbol, valence, shell):
    assert str(frozen_core(Species(symbol, valence, None, None, "")).shell) == shell
    assert frozen_core(gaussian_nucleus(symbol, 0.3)) is None


def test_a_core_that_would_thaw_is_refused():
    assert not set_up("10 eV").doubts
    for name in ("st5", "kohn-sham"):  # The second takes a file of the SPMS table.
        with pytest.raises(InputError, match=r"2p shell of Al.* up to 11 eV.*gaussian_nuclei"):
            set_up("12 eV", name=name)
    begun = set_up("10 eV")
    hotter = {"method.smearing": 1.0}
    choices = begun.choices | {"keys": begun.choices["keys"] | hotter}
    assert resolve(begun.given.with_keys(hotter), choices=choices).settings.method.smearing == 1
    assert not set_up("300 eV", {"gaussian_nuclei": {"Al": 0.3}}).doubts


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"basis": "dzp"}, "lack the high levels.*plane waves"),
        ({"cutoff": 1.5}, "beyond the cutoff"),
    ],
)
def test_a_basis_without_the_high_levels_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        set_up("3 eV", name="kohn-sham", **keys)


@pytest.mark.parametrize(
    ("temperature", "given", "occupation", "electronvolts"),
    [
        ("2000 K", {}, "gaussian", 0.272),
        ("0.4 eV", {}, "fermi-dirac", 0.4),
        ("10 eV", {}, "fermi-dirac", 10),
        ("10 eV", {"occupation": "fermi-dirac"}, "fermi-dirac", 10),
        ("10 eV", {"smearing": "8 eV"}, "fermi-dirac", 8),
        ("10 eV", {"smearing": "0.1 eV"}, "gaussian", 0.1),
    ],
)
def test_the_electrons_are_as_hot_as_the_atoms(temperature, given, occupation, electronvolts):
    setup = dynamics({"temperature": temperature}, **given)
    assert setup.settings.method.occupation == occupation and not setup.doubts
    assert setup.settings.method.smearing * Hartree == pytest.approx(electronvolts, rel=1e-3)


def test_hot_atoms_never_get_cold_electrons_unasked():
    with pytest.raises(InputError, match="needs hot electrons"):
        dynamics({"temperature": "2 eV"}, name="wang-teter")
    dynamics({"temperature": "2 eV"}, name="wang-teter", smearing=0)
    velocities = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]]) / 2
    with pytest.raises(InputError, match=r"set md\.temperature near that"):
        dynamics({"ensemble": "nve"}, Atoms(AL, velocities=velocities))
    dynamics({"ensemble": "nve"}, Atoms(AL, velocities=velocities * [[2], [0], [0], [0]]))


def test_hot_deuterons_collide_and_add_their_pressure(tmp_path):
    (source := tmp_path / "d.xyz").write_text(
        '2\nLattice="1.5 0 0 0 1.5 0 0 0 1.5"\nD 0 0 0\nD 0.2 0.05 0\n'
    )
    system = {"structure": source, "gaussian_nuclei": {"H": 0.3}}
    tables = {"system": system, "method": {"name": "kohn-sham", "kpoints": [1, 1, 1]}}
    with pytest.raises(InputError, match="overlap"):
        stdask.md(tables)
    md = {"temperature": "30 eV", "ensemble": "nve", "steps": 3, "timestep": "0.01 fs"}
    result = stdask.md(tables | {"md": md})
    assert result.masses.values / DALTON == pytest.approx(2.014, abs=1e-3)
    kinetic = (result.masses * result.step_velocities**2).sum(["atom", "component"]).values / 2
    assert np.ptp(result.step_conserved_energy.values) < 0.02 * np.ptp(kinetic)
    virial = -np.trace(result.step_stress, axis1=1, axis2=2) / 3
    assert result.step_pressure.values == pytest.approx(virial + kinetic / 1.5 / (1.5 / Bohr) ** 3)


def test_check_finds_the_kohn_sham_energy_of_a_hot_result():
    def run(name):
        method = {"name": name, "occupation": "fermi-dirac", "smearing": "10 eV"}
        system = {"structure": bulk("Al"), "pseudopotentials": "builtin"}
        return stdask.run({"system": system, "method": method})

    rough, exact = run("st5"), run("kohn-sham").energy
    estimate = stdask.check(rough)
    assert abs(estimate.energy - exact) < 2 * estimate.energy_error < abs(rough.energy - exact) / 20


def test_any_job_gets_the_electrons_of_the_inputs_dynamics():
    tables = {"system": {"structure": bulk("Al")}, "method": {"name": "stv"}}
    hot = {"name": "stv", "smearing": "5 eV", "occupation": "fermi-dirac"}
    [label] = stdask.batch(tables | {"md": {"temperature": "5 eV"}}).frame_energy.values
    assert label == pytest.approx(stdask.run(tables | {"method": hot}).energy, abs=1e-6)


def test_a_wide_smearing_is_said_to_be_no_temperature():
    tables = {"system": {"structure": bulk("Al")}, "method": {"name": "tf", "smearing": "5 eV"}}
    with pytest.warns(StdaskWarning, match="no temperature"):
        resolve(load_settings(tables))
