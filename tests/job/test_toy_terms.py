"""A term that adds a field or a matrix to the density is one file, and all of a run carries it."""

import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import bulk, molecule
from toy_terms import with_toys

import stdask

OPTIONAL_TERMS = "stdask.job.assemble._optional_terms"
SILICON = bulk("Si").repeat((3, 1, 1))
WATER = Atoms(molecule("H2O"), cell=[3.4, 4, 4], pbc=True).repeat((4, 1, 1))
IN_WAVES, IN_ORBITALS = "cutoff = 5\n", 'basis = "dzp"\ncutoff = 8\n'
CUT = "fragment = [11, inf, inf]\nhalo = 4\n"
BACK_ENDS = {
    "plane waves": (SILICON, IN_WAVES),
    "plane waves in boxes": (SILICON, IN_WAVES + CUT),
    "atomic orbitals": (SILICON, IN_ORBITALS),
    "atomic orbitals in boxes": (SILICON, IN_ORBITALS + CUT),
    "atomic orbitals in clusters": (WATER, IN_ORBITALS + CUT),
}


@pytest.fixture(autouse=True)
def toys(monkeypatch):
    monkeypatch.setattr(OPTIONAL_TERMS, with_toys)


def write_input(folder, atoms, method, iterations=100):
    atoms.write(folder / "s.xyz")
    (source := folder / "in.toml").write_text(
        f'[system]\nstructure = "s.xyz"\n[scf]\nmax_iterations = {iterations}\n'
        f'[method]\nname = "kohn-sham"\nkpoints = [1, 1, 1]\nmetal = true\n{method}'
    )
    return source


@pytest.mark.all_cores
@pytest.mark.filterwarnings("ignore::stdask.errors.StdaskWarning")  # of so coarse a grid
@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_ranks_begin_a_run_that_one_process_resumes(mpi_job, tmp_path, back_end):
    source = write_input(tmp_path, *BACK_ENDS[back_end], 3)
    mpi_job.stdask("run", source, status=3, patches={OPTIONAL_TERMS: with_toys})
    begun = xr.open_zarr(tmp_path / "in.zarr").history_energy.values

    source = write_input(tmp_path, *BACK_ENDS[back_end])
    expected, resumed = stdask.run(source), stdask.run(source, tmp_path / "in.zarr", resume=True)
    assert (max(resumed.fragments) > 1) == ("fragment" in BACK_ENDS[back_end][1])
    # The first iterations find their orbitals only roughly.
    assert begun == pytest.approx(expected.history_energy.values[:3], abs=1e-3)
    # Without the toys' parts and their history, the checkpoint would lead elsewhere.
    residuals = [float(result.history_residual[3]) for result in (resumed, expected)]
    assert residuals[0] == pytest.approx(residuals[1], rel=0.05)
    assert resumed.converged and resumed.energy == pytest.approx(expected.energy, abs=2e-5)
    assert resumed.forces.values == pytest.approx(expected.forces.values, abs=2e-4)

    volume = abs(np.linalg.det(resumed.cell))
    coupling = 0.5 * volume * float((resumed.density * resumed.tau_density).mean())
    penalty = float((resumed.p_shell_density**2).sum())
    assert min(coupling, penalty) > 1e-3
    assert resumed.energy_parts["kinetic_coupling"] == pytest.approx(coupling, rel=1e-3)
    assert resumed.energy_parts["shell_penalty"] == pytest.approx(penalty, rel=1e-3)


def test_a_warm_start_carries_all_parts():
    atoms, method = bulk("Si"), {"name": "kohn-sham", "cutoff": 5, "kpoints": [2, 2, 2]}
    atoms.rattle(0.05, seed=1)
    atoms.calc = stdask.Calculator(method=method, system={"spin": True})
    atoms.get_potential_energy()
    atoms.positions[0, 0] += 0.01
    cold = atoms.copy()
    cold.calc = stdask.Calculator(method=method, system={"spin": True})
    assert atoms.get_forces() == pytest.approx(cold.get_forces(), abs=2e-3)
    assert atoms.calc.get_number_of_iterations() < cold.calc.get_number_of_iterations()
