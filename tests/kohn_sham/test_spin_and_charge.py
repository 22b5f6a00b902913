"""From a structure alone, magnets and open shells get spin, and ions their charge."""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import bulk, molecule
from ase.dft import DOS
from ase.spacegroup import crystal
from ase.units import Hartree
from command import in_process
from systems import water

import stdask
from stdask.input.input_file import load_settings
from stdask.scf import descent
from stdask.setup.physics import summary
from stdask.setup.resolve import resolve
from stdask.structures.chemistry import Chemistry

INPUTS = Path(__file__).parents[1] / "structures/inputs"
TETRAHEDRON = [(0, 0, 0), (1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]


def bare(atoms, **keys):
    """The atoms, or the molecule of this name, without the moments that ASE's builders add."""
    atoms = molecule(atoms) if isinstance(atoms, str) else atoms
    return Atoms(atoms.numbers, atoms.positions, **{"cell": atoms.cell, "pbc": atoms.pbc} | keys)


def tables(atoms, method=(), **system):
    method = {"name": "kohn-sham", "basis": "dzp", **dict(method)}
    return {"system": {"structure": atoms, **system}, "method": method}


def set_up(*arguments, **system):
    return resolve(load_settings(tables(*arguments, **system)))


def with_lines(name, folder, lines):
    """Copy the named input file into the folder, with more lines at its end."""
    text = (INPUTS / name / "input.toml").read_text()
    (path := folder / "input.toml").write_text(
        text.replace('= "s.', f'= "{INPUTS / name}/s.') + lines
    )
    return path


def test_iron_is_a_ferromagnet_and_says_so(tmp_path):
    source = with_lines("magnet-by-default", tmp_path, 'basis = "dzp"\nkpoints = [9, 9, 9]\n')
    printed = in_process("run", source).stdout
    result = xr.open_zarr(tmp_path / "input.zarr")
    assert 2.2 < result.magnetization / result.sizes["atom"] < 2.4
    assert "the start is a ferromagnet" in printed
    assert f"moments      Fe {float(result.local_moments[0]):.2f}" in printed


@pytest.mark.parametrize(
    ("atoms", "system"),
    [
        (bare("CH3"), {}),
        (bare("H2O"), {"charge": 1}),
        (bare("NO", cell=[9] * 3, pbc=True), {}),
        (Atoms("Na3", [[0, 0, 0], [3, 0, 0], [0, 3, 0]]), {}),
        (water(8)[:-1], {}),
        (bulk("LiF", "rocksalt", 4.03).repeat(2)[:-1], {}),
        (bare("O"), {}),
        (bare("C", cell=[8] * 3, pbc=True), {}),
        (bare(bulk("NiO", "rocksalt", 4.2)), {}),
        (bare("H2", magmoms=[1, -1]), {}),
        (bare("CH2_s3B1d", info={"multiplicity": 3}), {}),
    ],
)
def test_an_open_shell_has_spin_unless_the_input_forbids_it(atoms, system):
    assert set_up(atoms, **system).fermions.spin
    assert set_up(atoms, spin=False, **system).moments is None


@pytest.mark.parametrize(
    "atoms", [bare("H2O"), bare("Be"), bulk("Al"), bulk("Cu"), bulk("TiN", "rocksalt", 4.2)]
)
def test_closed_shells_and_plain_metals_have_none(atoms):
    assert not set_up(atoms).fermions.spin


def test_a_magnetic_ion_starts_from_a_high_spin_and_on_an_insulator_s_mesh():
    oxide = bare(bulk("FeO", "rocksalt", 4.3)).repeat(2)
    magnetic, plain = set_up(oxide), set_up(oxide, spin=False)
    assert magnetic.moments.tolist() == [4, 0] * 8
    assert magnetic.method.mesh == plain.method.mesh == (3, 3, 3)


def test_oxygen_turns_out_to_be_a_triplet():
    default, triplet = (
        stdask.run(tables(bare("O2"), {"cutoff": 20}, **keys))
        for keys in ({}, {"magnetization": 2})
    )
    assert default.revisions == {"system.spin": True}
    assert default.magnetization == pytest.approx(2, abs=1e-4)
    assert default.energy == pytest.approx(triplet.energy, abs=1e-5)


def test_a_high_spin_gives_way_to_a_lower_state():
    """From its atoms' moments, Cr₂ ends with four unpaired electrons, 1.3 eV too high."""
    dimer = Atoms("Cr2", [(0, 0, 0), (0, 0, 1.68)])
    method, small = {"cutoff": 25}, {"vacuum": 8}
    paired = stdask.run(tables(dimer, method, spin=False, **small) | {"scf": {"tolerance": 1e-3}})
    for scf in ({}, {"energy_tolerance": "1 meV"}):
        result = stdask.run(tables(dimer, method, **small) | {"scf": scf})
        assert result.revisions == {"system.magnetic_moments": {"Cr": 0.3}}
        assert result.energy == pytest.approx(paired.energy, abs=2e-4)


def test_an_alloy_without_a_magnetic_element_can_be_a_magnet():
    """A GGA gives ZrZn₂ a moment of some tenths on each Zr atom."""
    sites = [(0, 0, 0), (0.625, 0.625, 0.625)]
    atoms = crystal(
        ["Zr", "Zn"], sites, spacegroup=227, cellpar=[7.37] * 3 + [90] * 3, primitive_cell=True
    )
    result = stdask.run(tables(atoms) | {"scf": {"tolerance": 1e-3}})
    assert 0.5 < result.magnetization / 2 < 1


def test_a_cobalt_atom_settles_in_a_narrow_smearing():
    """Its 4s and 3d levels keep crossing. A broader smearing would warn, and so fail here."""
    with patch.object(descent, "_descend", wraps=descent._descend) as descend:
        result = stdask.run(tables(Atoms("Co"), {"cutoff": 20}, vacuum=8))
    assert descend.called and result.converged and result.settings["method"]["smearing"] == 0.001
    assert result.magnetization == pytest.approx(3, abs=0.01)


def test_fragments_find_an_open_shell_among_closed_ones():
    """NH is a triplet, which neither its elements nor its even count of electrons show."""
    atoms = bare("H2O", cell=[6, 6, 3.6], pbc=True).repeat((1, 1, 6))[3:] + bare("NH")
    cut = {"fragment": [np.inf, np.inf, 14], "kpoints": [1, 1, 1]}
    result = stdask.run(tables(atoms, cut) | {"scf": {"tolerance": 1e-3}})
    assert result.fragments == [1, 1, 3] and result.revisions == {"system.spin": True}
    assert result.magnetization == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(("name", "has_it"), [("O2", True), ("H2O2", False), ("O3", False)])
def test_dioxygen_is_known_by_its_bonds(name, has_it):
    structure = set_up(bare(name), spin=False).structure
    assert Chemistry.of(structure, 0).has_dioxygen == has_it


def test_a_revision_outlives_a_resume(tmp_path):
    given, path = tables(bare("O2"), {"cutoff": 15}), tmp_path / "oxygen.zarr"
    with pytest.warns(stdask.StdaskWarning, match="not converged"):
        stopped = stdask.run(given | {"scf": {"max_iterations": 8}}, path)
    assert stopped.revisions == {"system.spin": True}
    assert stdask.run(given, path, resume=True).magnetization == pytest.approx(2, abs=1e-4)


def test_ranks_revise_as_one_process_does(mpi_job, tmp_path):
    bare("SiH2_s3B1d").write(tmp_path / "s.xyz")
    method = 'name = "kohn-sham"\nbasis = "dzp"\ncutoff = 8\n'
    (source := tmp_path / "in.toml").write_text(
        f'[system]\nstructure = "s.xyz"\n[method]\n{method}'
    )
    assert "may be an open shell" in mpi_job.stdask("run", source).stdout
    on_ranks = xr.open_zarr(tmp_path / "in.zarr")
    assert on_ranks.energy == pytest.approx(stdask.run(source).energy, abs=1e-5)


def test_ase_counts_five_and_three_electrons_in_a_triplet():
    atoms = bare("SiH2_s3B1d") + Atoms("He", [[4, 0, 0]])
    method = {"name": "kohn-sham", "basis": "dzp", "cutoff": 12}
    atoms.calc = stdask.Calculator(system={"magnetization": 2}, method=method)
    atoms.get_potential_energy()
    dos = DOS(atoms.calc, width=0.05, window=(-30, 0), npts=3000)
    counts = [np.trapezoid(dos.get_dos(spin), dos.get_energies()) for spin in (0, 1)]
    assert counts == pytest.approx([5, 3], abs=0.01)


def test_a_half_metal_has_the_fermi_level_of_its_metallic_spin(tmp_path):
    result = stdask.run(INPUTS / "fixed-moment-fermi-level/input.toml")
    free = with_lines("fixed-moment-fermi-level", tmp_path, "")
    free.write_text(free.read_text().replace("magnetization = 2", ""))
    expected = stdask.run(free).work_functions
    assert result.work_functions == pytest.approx(expected, abs=0.02 / Hartree)
    assert min(abs(result.mu - mu) for mu in (result.mu_up, result.mu_down)) < 1e-4


def test_a_spin_without_electrons_does_not_drag_mu_down():
    result = stdask.run(tables(Atoms("H"), {"cutoff": 10}, magnetization=1))
    assert result.mu > float(result.eigenvalues[0, 0, 0])


def test_a_file_s_charge_is_used_unless_the_input_has_one():
    stated = resolve(load_settings(INPUTS / "file-charge-ignored/input.toml"))
    assert stated.particles == 8 and not stated.fermions.spin
    assert "+1, as the structure states" in dict(summary(stated))["charge"]
    ion = bare("OH", info={"charge": -1})
    assert (set_up(ion).particles, set_up(ion, charge=0).particles) == (8, 7)


def test_a_protein_is_not_taken_for_neutral(shared):
    with pytest.raises(stdask.InputError, match=r"add up to \+9; set system.charge = 9"):
        set_up(shared / "structures/lysozyme/lysozyme.pdb")


def test_a_hydrogen_that_was_placed_too_far_away_makes_no_anion():
    methanol = bare("CH3OH")
    methanol.set_distance(1, 3, 1.25, fix=0)
    chemistry = Chemistry.of(set_up(methanol).structure, 0)
    assert chemistry.partners[chemistry.atoms == 3].tolist() == [1]
    assert chemistry.charge_by_bonds == 0


def test_a_peptide_s_charged_groups_get_no_spin():
    """Two ions so far apart have no gap in a GGA, which would move part of an electron back."""
    formate, ammonium = bare("HCOOH"), Atoms("NH4", 0.59 * np.array(TETRAHEDRON))
    del formate[3]
    ammonium.translate([7, 0, 0])
    rough = {"scf": {"tolerance": 1e-3}}
    result = stdask.run(tables(formate + ammonium, {"cutoff": 20}) | rough)
    assert result.entropy_term < -1e-3 and "spin_density" not in result


def test_a_file_s_multiplicity_holds_only_for_its_own_charge():
    triplet = bare("CH2_s3B1d", info={"multiplicity": 3})
    assert set_up(triplet).settings.system.magnetization == 2
    assert set_up(triplet, charge=1).settings.system.magnetization is None


@pytest.mark.parametrize(
    ("atoms", "cause", "remedy"),
    [
        (bare("OH", charges=[-0.7, 0.2]), "no whole number", {"charge": -1}),
        (bare("O2", magmoms=[[0, 0, 1], [0, 1, 0]]), "not collinear", {"magnetic_moments": 1}),
        (bare("H2O", info={"multiplicity": 2}), "8 valence electrons cannot", {"magnetization": 0}),
    ],
)
def test_an_ambiguous_file_is_refused(atoms, cause, remedy):
    with pytest.raises(stdask.InputError, match=cause):
        set_up(atoms)
    assert set_up(atoms, **remedy).particles in (8, 12)


def test_a_calculator_regains_the_moments_that_a_bond_had_quenched():
    atoms = Atoms("H2", [[0, 0, -0.5], [0, 0, 0.5]], cell=[6, 6, 8], pbc=True)
    method = {"name": "kohn-sham", "basis": "dzp", "cutoff": 8, "kpoints": [1, 1, 1]}
    atoms.calc = stdask.Calculator(system={"spin": True}, method=method)
    assert atoms.get_magnetic_moment() == pytest.approx(0, abs=1e-3)
    atoms.positions *= 3
    assert sorted(atoms.get_magnetic_moments()) == pytest.approx([-1, 1], abs=0.1)
