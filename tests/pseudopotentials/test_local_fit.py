"""Fitted local potentials: their form, their file, the fit, and the table that stdask ships."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100
from ase.units import Bohr, GPa, Hartree
from command import in_process
from hypothesis import given
from hypothesis import strategies as st

import stdask
from stdask.input.input_file import load_settings
from stdask.local_fit import fit, reference
from stdask.local_fit.crystals import LATTICES, Crystal, Sample, equilibrium
from stdask.local_fit.potential import Order
from stdask.local_fit.trial import Trial
from stdask.parallel.executor import Threads
from stdask.pseudopotentials.formats import read_pseudopotential
from stdask.pseudopotentials.formats.upf_writer import local_upf
from stdask.pseudopotentials.soft_ion import SoftIon, shipped_ions
from stdask.setup.resolve import resolve

Q = np.linspace(0.01, 6, 200)
# PBE with all electrons: Bosoni et al., Nat. Rev. Phys. 6, 45 (2024). Å³ per atom, and GPa.
ALL_ELECTRON = {
    "Li": ("bcc", 20.27, 13.9),
    "Be": ("bcc", 7.82, 123.9),
    "Mg": ("bcc", 22.92, 35.1),
    "Si": ("diamond", 20.46, 88.5),
    "P": ("bcc", 14.23, 97.0),
    "K": ("bcc", 73.78, 3.6),
    "Ca": ("bcc", 42.15, 16.6),
    "Ga": ("bcc", 19.21, 47.7),
    "Ge": ("diamond", 23.91, 58.9),
    "As": ("bcc", 19.05, 81.2),
    "Rb": ("bcc", 91.14, 2.8),
    "Sr": ("bcc", 54.01, 11.5),
    "In": ("bcc", 27.78, 34.2),
    "Sn": ("bcc", 27.65, 47.1),
    "Sb": ("bcc", 27.23, 59.8),
    "Cs": ("bcc", 116.84, 2.0),
    "Tl": ("bcc", 31.41, 26.4),
    "Pb": ("bcc", 31.97, 38.8),
    "Bi": ("bcc", 31.63, 52.1),
}


@given(st.floats(0.6, 1.6), st.tuples(*[st.floats(-1, 1)] * 3))
def test_a_soft_ion_has_its_analytic_transform(width, coefficients):
    species = SoftIon("Ga", 3.0, width, coefficients).species("test", "lda")
    s = (Q * width) ** 2 / 2
    series = np.polynomial.polynomial.polyval(s, coefficients) - 1 / (2 * s)
    exact = 12 * np.pi * (width**2 * np.exp(-s) * series + 1 / Q**2)
    assert species.form_factor(Q) == pytest.approx(exact, abs=6e-4)


@pytest.mark.parametrize("xc", ["lda", "lda-pw", "pbe"])
def test_a_written_potential_is_read_back(tmp_path, xc):
    written = SoftIon("Ga", 3.0, 0.9, (0.7, 0.2, -0.1)).species("test", xc)
    (path := tmp_path / "Ga.upf").write_text(local_upf(written, "of <PP_LOCAL> & co"))
    read = read_pseudopotential(path, "Ga")
    assert (read.valence, read.functional, read.projectors) == (3, xc, ())
    assert read.form_factor(Q) == pytest.approx(written.form_factor(Q), abs=6e-4)


@given(st.floats(0.4, 2.5), st.floats(3.5, 5.5))
def test_the_equilibrium_is_found_from_afar(guess, derivative):
    found = equilibrium(lambda volume: 0.002 * (volume**-derivative - 1) / derivative, guess)
    assert found.volume == pytest.approx(1, abs=0.006)
    assert found.bulk_modulus == pytest.approx(0.002, rel=0.13)


def test_the_energies_remove_the_pulay_stress():
    def sample(volume):
        energy = 0.001 * volume * ((100 / volume) ** 4 / 3 + 1) / 4
        stress = 0.001 * ((100 / volume) ** 4 - 1) / 4 - 0.002 / volume
        return Sample(Crystal("Li", "fcc", volume), energy, stress, None)

    mended = reference.Reference.without_pulay_stress(None, [[sample(90), sample(106)]], sample(65))
    assert mended.equilibria["fcc"] == pytest.approx((100, 0.001), rel=2e-3)


def test_a_gas_has_no_equilibrium():
    assert equilibrium(lambda volume: 1 / volume, 1.0) is None


@pytest.mark.parametrize("lattice", LATTICES)
def test_a_crystal_has_its_volume(lattice):
    atoms = Crystal("Si", lattice, 120.0).atoms()
    assert atoms.get_volume() / len(atoms) == pytest.approx(120 * Bohr**3)


@pytest.mark.parametrize("symbol", ["Li", "Mg", "Ga", "Pb"])
def test_the_semicore_holds_all_but_the_outer_electrons(symbol):
    species, radii = Order.checked(symbol).species, np.arange(0, 8, 0.01)
    shells = 4 * np.pi * radii**2 * reference.Reference(species, {}, []).semicore_density(radii)
    assert 0.01 * shells.sum() == pytest.approx(species.valence - shipped_ions()[symbol].valence)
    assert 0.01 * shells[radii > 3].sum() < 0.1


@pytest.mark.parametrize("symbol", shipped_ions())
def test_a_shipped_potential_binds_at_the_all_electron_volume(symbol):
    lattice, volume, modulus = ALL_ELECTRON[symbol]
    tables = {"system": {}, "method": {"name": "stv"}}
    pressure = Crystal(symbol, lattice, volume / Bohr**3).solved(tables, Threads(1)).pressure
    assert abs(pressure * Hartree / Bohr**3 / GPa) / (3 * modulus) < 0.03


@pytest.mark.parametrize("method", ["st5", "stv"])
@pytest.mark.parametrize("symbol", ["Mg", "K"])
def test_slabs_of_soft_ions_settle_quickly(symbol, method):
    """Their densities cross zero in the cores and in the vacuum, where the LDA is steep."""
    edge = np.cbrt(4 * ALL_ELECTRON[symbol][1])
    slab = fcc100(symbol, (1, 1, 3), a=edge, vacuum=6, periodic=True)
    result = stdask.run({"system": {"structure": slab}, "method": {"name": method}})
    assert result.converged and len(result.iteration) <= 14


@pytest.mark.parametrize(("symbol", "edge"), [("Sn", 4.8), ("Pb", 5.03)])
def test_the_default_grid_hardly_pushes_a_heavy_ion(symbol, edge):
    atoms = bulk(symbol, "fcc", a=edge, cubic=True)
    tables = {"system": {"structure": atoms}, "method": {"name": "stv"}, "scf": {"tolerance": 1e-3}}
    atoms.positions += edge / resolve(load_settings(tables)).grid.shape[0] / 4
    assert abs(stdask.run(tables).forces).max() < 0.04 * Bohr / Hartree


@pytest.mark.parametrize("method", ["st5", "stv"])
def test_large_atoms_get_the_vacuum_that_they_need(method):
    dimer = Atoms("Cs2", [[0, 0, 0], [4.6, 0, 0]])
    usual, wide = (
        stdask.run({"system": {"structure": dimer, **keys}, "method": {"name": method}}).energy
        for keys in ({}, {"vacuum": 24})
    )
    assert usual == pytest.approx(wide, abs=2 * 0.005 / Hartree)


def test_only_an_anion_brings_a_warning():
    def set_up(atoms):
        resolve(load_settings({"system": {"structure": atoms}, "method": {"name": "stv"}}))

    set_up(bulk("LiMg", "cesiumchloride", a=3.45))
    set_up(bulk("As", "sc", a=2.73))
    with pytest.warns(stdask.StdaskWarning, match="the bonds that As forms"):
        set_up(bulk("GaAs", "zincblende", a=5.65))


def test_the_command_imitates_a_local_potential(tmp_path, monkeypatch):
    """The fit sees only fcc, and must then give the pressure of the original in bcc too."""
    known = SoftIon("Mg", 2.0, 0.93, (0.7, 0.2, 0.0))
    (tmp_path / "known.upf").write_text(local_upf(known.species("test", "lda")))
    monkeypatch.setattr(reference, "LATTICES", {"fcc": LATTICES["fcc"]._replace(kpoints=(8, 8, 8))})
    monkeypatch.setattr(fit, "METHODS", ("wang-teter",))
    reply = in_process("potential", "mg", "--reference", "known.upf", cwd=tmp_path)
    assert "2p stays frozen up to" in reply.stdout
    trials = (Trial({"Mg": path}, "lda", Threads(1)) for path in tmp_path.iterdir())
    first, second = (trial.sample(Crystal("Mg", "bcc", 155), "wang-teter") for trial in trials)
    # In magnesium, 0.5 GPa change the lattice constant by 0.5%.
    assert first.pressure == pytest.approx(second.pressure, abs=0.5 * GPa * Bohr**3 / Hartree)
    assert [path.name for path in sorted(tmp_path.iterdir())] == ["Mg.local.upf", "known.upf"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["Fe"], "can be fitted only for"),
        (["gallium"], "can be fitted only for"),
        (["Ga", "--xc", "hse06"], "--xc"),
        (["Ga", "-o", "old.upf"], "--overwrite"),
        (["Ga", "-o", "old.upf/new.upf"], "cannot be written"),
        (["Ga", "--reference", "old.upf"], "not a pseudopotential"),
    ],
)
def test_the_command_refuses_before_any_work(tmp_path, arguments, cause):
    (tmp_path / "old.upf").write_text("kept")
    assert cause in in_process("potential", *arguments, status=2, cwd=tmp_path).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
