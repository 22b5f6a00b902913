"""`stdask.Calculator` keeps to ASE's conventions, and its memory never changes an answer."""

import copy
import pickle

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError, SCFError
from ase.md.verlet import VelocityVerlet
from distributed import Client, LocalCluster

import stdask
from stdask.job.run import Run
from stdask.parallel.executor import WorkerLost

BUILTIN = {"pseudopotentials": "builtin"}
METHOD = {"name": "kohn-sham", "cutoff": 4, "kpoints": [1, 1, 1], "smearing": 0.03}
MOLECULE = {"system": {"vacuum": 4.5}, "method": {"name": "kohn-sham", "cutoff": 5}}
in_a_small_box = pytest.mark.filterwarnings("ignore:the density reaches the edge")


def aluminium(**tables):
    atoms = bulk("Al", a=4.05, cubic=True)
    atoms.rattle(0.1, seed=1)
    atoms.calc = stdask.Calculator(**{"system": BUILTIN, "method": METHOD, **tables})
    return atoms


def hydrogen(**keywords):
    return Atoms("H2", [[0, 0, 0], [0.5, 0.4, 0.4]], **keywords)


def afresh(atoms):
    twin = atoms.copy()
    twin.calc = stdask.Calculator(**atoms.calc.parameters)
    return twin


@pytest.fixture
def loops(monkeypatch):
    """The set-up of each self-consistent loop."""
    seen, iterate = [], Run.iterate
    monkeypatch.setattr(Run, "iterate", lambda run: seen.append(run.setup) or iterate(run))
    return seen


def test_it_gives_the_results_of_a_run_in_the_units_of_ase(loops):
    atoms = aluminium()
    energy = atoms.get_potential_energy()
    assert "forces" not in atoms.calc.results
    free = atoms.get_potential_energy(force_consistent=True)
    forces, stress = atoms.get_forces(), atoms.get_stress(voigt=False)
    assert (atoms.get_magnetic_moment(), len(loops)) == (0, 1)

    result = stdask.run({"system": {"structure": atoms, **BUILTIN}, "method": METHOD})
    assert free == pytest.approx(result.energy * units.Ha, abs=1e-6)
    assert energy - free == pytest.approx(-result.entropy_term / 2 * units.Ha, abs=1e-6)
    assert energy > free
    assert forces == pytest.approx(result.forces.values * units.Ha / units.Bohr, abs=1e-5)
    assert stress == pytest.approx(np.array(result.stress) * units.Ha / units.Bohr**3, abs=1e-6)
    assert atoms.calc.get_fermi_level() == pytest.approx(result.mu * units.Ha)


def test_forces_and_stress_are_the_slope_of_the_free_energy():
    atoms, rng = aluminium(scf={"tolerance": 1e-6}), np.random.default_rng(0)
    shift, strain = 2e-3 * rng.normal(size=(4, 3)), 3e-4 * rng.normal(size=(3, 3))
    slope = atoms.get_volume() * np.vdot(atoms.get_stress(voigt=False), strain)
    slope -= np.vdot(atoms.get_forces(), shift)
    start, energies = atoms.copy(), []
    for sign in (1, -1):
        atoms.cell = start.cell @ (np.eye(3) + sign * strain)
        atoms.positions = start.positions @ (np.eye(3) + sign * strain) + sign * shift
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert (energies[0] - energies[1]) / 2 == pytest.approx(slope, rel=0.01)


def test_dynamics_keeps_the_energy_and_soon_needs_half_the_iterations():
    atoms, energies = aluminium(), []
    atoms.set_velocities(0.04 * np.random.default_rng(0).normal(size=(4, 3)))
    atoms.get_forces()
    cold = atoms.calc.get_number_of_iterations()
    for _ in VelocityVerlet(atoms, 2 * units.fs).irun(6):
        energies.append(atoms.calc.get_property("free_energy") + atoms.get_kinetic_energy())
        atoms.wrap()
    assert np.ptp(energies) < 1e-3
    assert atoms.calc.get_number_of_iterations() <= cold / 2
    assert atoms.get_forces() == pytest.approx(afresh(atoms).get_forces(), abs=1e-3)


def test_a_jump_by_cell_vectors_is_no_move():
    atoms = aluminium()
    energy = atoms.get_potential_energy()
    atoms.positions[1] += [3, -40, 1] @ atoms.cell
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-4)
    assert atoms.calc.get_number_of_iterations() <= 2


@pytest.mark.parametrize(
    "change",
    [
        lambda atoms: atoms.translate([1.3, 1.1, 0.2]),
        lambda atoms: atoms.rotate(40, (1, 2, 3), rotate_cell=True),
        lambda atoms: atoms.set_cell(atoms.cell * 1.015, scale_atoms=True),
        lambda atoms: atoms.set_cell(atoms.cell * [1.1, 1, 1], scale_atoms=True),
        lambda atoms: atoms.set_cell(atoms.cell * 1.3, scale_atoms=True),
        lambda atoms: atoms.set_chemical_symbols("Al3Na"),
        lambda atoms: atoms.pop(),
        lambda atoms: atoms.calc.set(method={"cutoff": 3}),
    ],
    ids=["far", "turned", "strained", "stretched", "swollen", "species", "count", "settings"],
)
def test_the_answer_does_not_depend_on_the_past(change):
    atoms = aluminium()
    atoms.get_forces()
    change(atoms)
    twin = afresh(atoms)
    assert atoms.get_potential_energy() == pytest.approx(twin.get_potential_energy(), abs=2e-3)
    assert atoms.get_forces() == pytest.approx(twin.get_forces(), abs=2e-3)


def test_an_equation_of_state_gets_new_grids_but_keeps_its_kpoints(loops):
    atoms = bulk("Al", a=5.2, cubic=True)  # so far apart that the default mesh follows the cell
    method = {"name": "kohn-sham", "cutoff": 4.3, "smearing": 0.06, "fragment": "inf"}
    atoms.calc = stdask.Calculator(system=BUILTIN, method=method)
    atoms.get_potential_energy()
    atoms.set_cell(atoms.cell * 1.11, scale_atoms=True)
    atoms.get_potential_energy()
    afresh(atoms).get_potential_energy()
    first, followed, fresh = loops
    assert first.grid.shape != followed.grid.shape == fresh.grid.shape
    assert first.method.mesh == followed.method.mesh != fresh.method.mesh


def test_set_and_reset(loops):
    atoms = aluminium()
    atoms.get_potential_energy()
    assert atoms.calc.set(method=METHOD | {"cutoff": "8 Ry"}) == {}
    with pytest.raises(stdask.InputError, match="cutoff"):
        atoms.calc.set(method={"cutof": 3})
    atoms.get_potential_energy()
    assert len(loops) == 1
    assert atoms.calc.set(scf={"tolerance": 1e-3}) == {"scf": {"tolerance": 1e-3}}
    atoms.get_potential_energy()
    atoms.calc.reset()
    atoms.get_potential_energy()
    assert [setup.settings.scf.tolerance for setup in loops] == [1e-5, 1e-3, 1e-3]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": {"name": "kohn-shan"}}, "did you mean 'kohn-sham'"),
        ({"cutoff": 4}, r"belongs in \[method\]"),
        ({"system": {"repeat": [2, 2, 2]}}, "atoms.repeat"),
        ({"system": {"particles": 2}}, "for a model"),
        ({"scf": 3}, "must be a table"),
        ({"relax": {}}, "use stdask.relax"),
        ({"client": "localhost"}, "distributed.Client"),
    ],
)
def test_bad_tables_are_refused_at_once(keywords, message):
    with pytest.raises(stdask.InputError, match=message):
        stdask.Calculator(**keywords)


@pytest.mark.parametrize(("place", "message"), [(np.nan, "NaN"), (None, "overlap")])
def test_a_bad_move_is_refused_and_forgotten(place, message):
    atoms = aluminium()
    energy, positions = atoms.get_potential_energy(), atoms.get_positions()
    atoms.positions[0] = place or positions[1]
    for _ in range(2):
        with pytest.raises(stdask.InputError, match=message):
            atoms.get_potential_energy()
    atoms.positions = positions
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-4)


def test_the_methods_of_the_paper_give_energies_only():
    atoms = aluminium(method={"name": "st5", "smearing": 0.03})
    with pytest.raises(PropertyNotImplementedError, match=r"not the derivative.*kohn-sham"):
        atoms.get_forces()
    atoms.get_potential_energy()
    atoms.positions[0] += 0.1
    assert atoms.get_potential_energy() == pytest.approx(
        afresh(atoms).get_potential_energy(), abs=5e-3
    )


def test_an_unconverged_loop_never_passes():
    atoms = aluminium(scf={"max_iterations": 1})
    for _ in range(2):
        with pytest.raises(SCFError, match="max_iterations"):
            atoms.get_forces()


def test_a_lost_worker_costs_only_the_warm_start(monkeypatch):
    atoms = aluminium()
    forces, iterate = atoms.get_forces(), Run.iterate

    def fail_once(run):
        monkeypatch.setattr(Run, "iterate", iterate)
        raise WorkerLost

    monkeypatch.setattr(Run, "iterate", fail_once)
    atoms.translate(1e-3)
    assert atoms.get_forces() == pytest.approx(forces, abs=1e-3)


def test_it_works_on_a_cluster():
    atoms = aluminium(grid={"chunks": [8, 15, 15]})
    twin = afresh(atoms)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        atoms.calc.set(client=client)
        for _ in range(2):
            assert atoms.get_forces() == pytest.approx(twin.get_forces(), abs=1e-4)
            atoms.positions[0] = twin.positions[0] = atoms.positions[0] + 0.02
        assert any(client.has_what().values())


def test_atoms_can_be_copied_and_written(tmp_path, loops):
    atoms = aluminium(grid={"spacing": "0.28 angstrom"})
    forces = atoms.get_forces()
    for name in ("a.traj", "a.extxyz", "a.json"):
        atoms.write(tmp_path / name)
        assert ase.io.read(tmp_path / name).get_forces() == pytest.approx(forces, abs=1e-7)
    for twin in (copy.deepcopy(atoms), pickle.loads(pickle.dumps(atoms))):
        assert (twin.get_forces() == forces).all()
    assert len(loops) == 1
    twin.translate(1e-3)
    assert twin.get_forces() == pytest.approx(forces, abs=1e-3)


@in_a_small_box
def test_initial_moments_switch_spin_on():
    atom = Atoms("H", magmoms=[-1], calculator=stdask.Calculator(**MOLECULE))
    with pytest.raises(PropertyNotImplementedError, match="open box"):
        atom.get_stress()
    assert atom.get_magnetic_moment() == pytest.approx(-1, abs=1e-3)
    atom.translate(0.05)
    assert atom.get_magnetic_moment() == pytest.approx(-1, abs=1e-3)


@in_a_small_box
def test_an_open_box_stays_until_an_atom_reaches_its_edge(loops):
    atoms = hydrogen(calculator=stdask.Calculator(**MOLECULE))
    energy = atoms.get_potential_energy()
    atoms.translate([0.65, 0, 0])
    atoms.get_potential_energy()
    assert loops[1].grid is loops[0].grid
    atoms.translate([30, 0, 0])
    with pytest.warns(stdask.StdaskWarning) as caught:
        assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-4)
    assert "a new box" in str(caught[0].message)


@in_a_small_box
def test_a_molecule_stays_whole_when_it_is_wrapped():
    atoms = hydrogen(cell=[6, 6, 6], pbc=True)
    atoms.calc = stdask.Calculator(**MOLECULE | {"system": {"vacuum": 4.5, "boundary": "open"}})
    forces = atoms.get_forces()
    for shift in (-0.02, 3.0):
        atoms.translate(shift)
        atoms.wrap()
        assert atoms.get_forces() == pytest.approx(forces, abs=0.02)


def test_symmetry_spares_opposite_moments():
    """Without its moments, this chain has rotations that swap the two atoms."""
    chain = Atoms("H2", [[1.9, 0, 0], [4.1, 0, 0]], cell=[6.0, 3.5, 3.5], pbc=True, magmoms=[1, -1])
    method = {"name": "kohn-sham", "cutoff": 6, "kpoints": [3, 1, 1], "fragment": "inf"}
    chain.calc = stdask.Calculator(method=method)
    energy = chain.get_potential_energy()
    chain.rattle(1e-3)
    assert afresh(chain).get_potential_energy() == pytest.approx(energy, abs=1e-3)
