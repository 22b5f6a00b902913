"""Molecules and slabs in a solvent, from the input to the result."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.units import Bohr, Hartree, kcal, mol
from command import in_process
from cut_and_whole import errors, tables
from systems import kohn_sham, rattled

import stdask
from stdask.job.diagnosis import doubts
from stdask.job.stored import StoredResult

INPUTS = Path(__file__).parents[1] / "structures/inputs"


def in_water(source, **keys):
    return source | {"interaction": source.get("interaction", {}) | {"solvent": "water", **keys}}


def water(**method):
    method = {"name": "kohn-sham", "cutoff": 20} | method
    return {"system": {"structure": molecule("H2O"), "vacuum": 6}, "method": method}


@pytest.mark.parametrize("basis", ["plane-waves", "dzp"])
def test_water_has_its_measured_hydration_energy_and_a_larger_dipole(basis):
    source = water(basis=basis) | {"scf": {"tolerance": 1e-3}}
    dry, wet = stdask.run(source), stdask.run(in_water(source))
    assert (wet.energy - dry.energy) * Hartree / (kcal / mol) == pytest.approx(-6.3, abs=1.5)
    assert wet.energy_parts["solvent"] < wet.energy - dry.energy  # Polarising it costs a part.
    assert 1.1 < wet.dipole[2] / dry.dipole[2] < 1.35 and "solvent" not in dry.energy_parts


def test_water_hardly_changes_platinum():
    atoms = ase.io.read(INPUTS / "metal-in-solvent/s.xyz")
    system = {"boundary": "slab", "spin": False}
    source = tables(atoms, system, cutoff=14, kpoints=[4, 4, 1], smearing=0.01)
    source["scf"] = {"tolerance": 3e-3}
    dry, wet = stdask.run(source), stdask.run(in_water(source))
    assert abs(wet.energy - dry.energy) * Hartree < 0.1
    assert wet.work_functions[0] * Hartree == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize(
    ("symbol", "charge", "measured"), [("Zn", 2, -460), ("Na", 1, -96), ("F", -1, -108)]
)
def test_an_ion_has_its_measured_hydration_energy(symbol, charge, measured):
    """Table 2 of J. Chem. Theory Comput. 6, 774 (2010) has these, in kcal/mol."""
    source = tables(Atoms(symbol), {"charge": charge, "vacuum": 7, "spin": False}, cutoff=20)
    source["scf"] = {"tolerance": 3e-3}
    dry, wet = stdask.run(source), stdask.run(in_water(source))
    assert (wet.energy - dry.energy) * Hartree / (kcal / mol) == pytest.approx(measured, rel=0.06)


def test_a_result_restores_its_radii_and_one_without_them_has_those_of_neutral_atoms():
    source = tables(Atoms("Na"), {"charge": 1, "vacuum": 7}, cutoff=10)
    result = stdask.run(in_water(source) | {"scf": {"tolerance": 0.01}})
    assert ["", "radii in angstrom: Na 2.21"] in result.summary
    result["solvent_radii"] += 0.1 / Bohr
    for store, radius in ((result, 2.31), (result.drop_vars("solvent_radii"), 1.18 * 2.983 / 2)):
        setup = StoredResult.of(store).setup
        assert Bohr * setup.interaction.solvent.radii(setup.ions) == pytest.approx([radius])


def test_default_spheres_that_leave_electrons_in_the_solvent_are_refused(monkeypatch):
    monkeypatch.setattr(doubts, "_DENSEST_IN_SOLVENT", 1e-4)
    source = tables(Atoms("Mg"), {"vacuum": 7, "spin": False}, cutoff=10)
    with pytest.raises(stdask.RunError, match="too weakly bound for a continuum"):
        stdask.run(in_water(source) | {"scf": {"tolerance": 0.01}})


def test_the_forces_on_an_ion_in_water_are_the_slope_of_its_energy():
    atoms = Atoms("AlNa", [[0, 0, 0], [2.3, 1.2, 0.4]], cell=[10, 9, 8.5])
    atoms.center()
    atoms.calc = stdask.Calculator(
        system={"charge": 2, "pseudopotentials": "builtin"},
        method={"name": "kohn-sham", "cutoff": 4},
        interaction={"solvent": "water", "solvent_radii": {"Na": 4.5}},
    )
    energy, forces = atoms.get_potential_energy(force_consistent=True), atoms.get_forces()
    atoms.positions += (step := np.outer([-0.01, 0.01], [1, 0.5, -0.3]))
    change = atoms.get_potential_energy(force_consistent=True) - energy
    assert change == pytest.approx(-np.vdot(forces + atoms.get_forces(), step) / 2, rel=5e-3)


def test_a_slab_s_work_functions_refer_to_the_potential_in_the_solvent():
    atoms = Atoms("AlP", [[0, 0, 0], [1.2, 1.5, 1.6]], cell=[3.1, 3.2, 0], pbc=[1, 1, 0])
    source = kohn_sham(atoms, "spms", 5, (2, 2, 1), "pbe", boundary="slab", vacuum=16)
    result = stdask.run(in_water(source) | {"scf": {"tolerance": 1e-4}})
    potential = result.potential.mean(["x", "y"]).values
    plateaus = np.array([potential[:6].mean(), potential[-6:].mean()])
    # The plane waves leave a density of 4e-7 there, whose xc potential is −0.004.
    assert result.work_functions == pytest.approx(plateaus - result.mu + 0.004, abs=1e-3)
    unscreened = 4 * np.pi * result.dipole[2] / (3.1 * 3.2 / Bohr**2)
    assert abs(unscreened + np.diff(plateaus)) > 0.004


def test_clusters_in_water_are_the_whole_one():
    atoms = rattled(molecule("H2O", cell=[3.1, 0, 0]).repeat((6, 1, 1)), 0.03)
    atoms.cell = [0, 0, 0]
    sources = (in_water(tables(atoms, {"vacuum": 6}, fragment=size)) for size in (10, "inf"))
    cut, whole = (stdask.run(source | {"scf": {"tolerance": 3e-4}}) for source in sources)
    assert max(cut.fragments) > 1 and np.less(errors(cut, whole), (2, 0.15)).all()
    assert cut.energy_parts["solvent"] == pytest.approx(whole.energy_parts["solvent"], rel=0.01)


def test_it_runs_without_orbitals_under_mpi_and_resumes(mpi_job, tmp_path):
    Atoms("Al2", [[0, 0, 0], [1.5, 1.4, 1.3]]).write(tmp_path / "in.xyz")
    text = (
        '[system]\nstructure = "in.xyz"\ncharge = 1\nvacuum = 7\n'
        "[method]\nhalo = 5\nsmearing = 0.02\n[grid]\nspacing = 0.7\nchunks = [30, 30, 12]\n"
        '[interaction]\nsolvent = "water"\n[scf]\ntolerance = 3e-4\n'
    )
    (source := tmp_path / "in.toml").write_text(text + "max_iterations = 3\n")
    assert "water, around soft spheres" in in_process("run", source, status=3).stdout
    for solvent in ("78.36", '"none"', '"water"\nsolvent_radii = {Al = 5}'):
        source.write_text(text.replace('"water"', solvent))
        assert "interaction.solvent" in in_process("run", source, "--resume", status=2).stderr
    source.write_text(text)
    mpi_job.stdask("run", source, "--resume")
    result, expected = xr.open_zarr(tmp_path / "in.zarr"), stdask.run(source)
    assert result.energy == pytest.approx(expected.energy, abs=2e-5)
    assert result.energy_parts["solvent"] < -0.05


def test_spheres_that_let_the_solvent_into_a_metal_and_a_coarse_grid_are_reported():
    system = {"structure": fcc111("Al", (1, 1, 2), a=4.05), "boundary": "slab"}
    source = {"system": system, "grid": {"spacing": 0.65}, "scf": {"tolerance": 0.01}}
    with pytest.warns(stdask.StdaskWarning) as caught:
        stdask.run(in_water(source, solvent_radii={"Al": 3.2}))
    said = " ".join(str(warning.message) for warning in caught)
    assert "grid.spacing to 0.6 or less" in said and "larger interaction.solvent_radii" in said


@pytest.mark.parametrize(
    ("system", "interaction", "cause"),
    [
        ({}, {"solvent": "watre"}, "did you mean 'water'.*permittivity"),
        ({}, {"solvent": 0.5}, "between 1 and 1000"),
        ({}, {"solvent": True}, "must be a plain number"),
        ({}, {"solvent": "none", "solvent_radii": {"Al": 5}}, "needs a solvent"),
        ({}, {"solvent_radii": {"Al": 1.8}}, "at least 2 bohr"),
        ({}, {"strength": 0.5}, "plain Coulomb"),
        ({"vacuum": 5}, {}, "reaches the edge.*vacuum to 7"),
        ({"electric_field": [0, 0, 0.01]}, {}, "cannot go with system.electric_field"),
        ({"structure": bulk("Al"), "charge": 1}, {}, "a charged periodic cell"),
        ({"structure": None, "cell": [9], "particles": 2}, {}, "a model has none"),
    ],
)
def test_what_cannot_be_dissolved_is_refused(system, interaction, cause):
    with pytest.raises(stdask.InputError, match=cause):
        stdask.run(in_water({"system": {"structure": Atoms("Al"), **system}}, **interaction))
