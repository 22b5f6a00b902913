"""Each frame of a batch gets the label of a run of its own, and a bad frame stops nothing."""

import os
import shutil
import signal

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr, Hartree
from studies.loopback import client_of

import stdask
from stdask.errors import InputError, RunError, StdaskWarning
from stdask.input.input_file import load_settings
from stdask.job.journal import Mode
from stdask.job.studies.batch import labelling
from stdask.job.studies.batch.frames import read_batch
from stdask.job.studies.batch.job import BatchJob
from stdask.job.studies.ledger import StudyObserver
from stdask.parallel.executor import Threads
from stdask.signals import Stopped
from stdask.storage.output import Output
from stdask.storage.result import open_result
from stdask.view.atom_files import export_atoms
from stdask.view.interface import ExportFile, view_of

CHEAP = {"name": "wang-teter"}
OVERLAPPING, CUT_SHORT = 3, 5
FORCE_ERROR = 1e-5 * Hartree / Bohr  # what the default tolerance of the loop leaves


def tables(structure, method=CHEAP, **system):
    return {"system": {"structure": structure, **system}, "method": method}


def aluminium(shift):
    atoms = bulk("Al", cubic=True)
    atoms.positions[0] += [shift, 0.05, 0]
    return atoms


def source_frames():
    """A trajectory in which an atom crosses a face, with old labels; a bad frame; and sodium."""
    frames = [*map(aluminium, (0.02, -0.02, -0.06, 0)), bulk("Na", cubic=True)]
    frames[OVERLAPPING].positions[1] = frames[OVERLAPPING].positions[0]
    for atoms in frames:
        atoms.info = {"config_type": "hot bulk", "config_energy_weight": 2.0, "temperature": 900.0}
        atoms.info |= {"REF_energy": 1.0, "dft_virial": np.ones(9), "U0": -3.0}
        atoms.info |= {"y": -3.0, "PBE0": "-3.0 eV", "mol_id": 7, "surface": "111 face"}
        atoms.new_array("REF_forces", np.ones((len(atoms), 3)))
        atoms.calc = SinglePointCalculator(atoms, energy=7.0, forces=np.ones((len(atoms), 3)))
    return frames


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("batch")
    ase.io.write(folder / "in.xyz", source_frames())
    with (folder / "in.xyz").open("a") as file:
        file.write("4\n\nAl 0 0 0\n")
    return folder


@pytest.fixture(scope="module")
def result(folder):
    with pytest.warns(StdaskWarning, match="2 of 6 frames failed"):
        return stdask.batch(tables(folder / "in.xyz"), folder / "out.zarr").load()


def exported(path):
    file = path.with_suffix(".extxyz")
    export_atoms(view_of(path), ExportFile(file, "extxyz"), None, None)
    return ase.io.read(file, ":")


def test_failed_frames_have_their_cause_and_no_numbers(result):
    assert np.flatnonzero(~result.frame_converged).tolist() == [OVERLAPPING, CUT_SHORT]
    assert "overlap" in result.frame_fault.values[OVERLAPPING]
    assert "cut short" in result.frame_fault.values[CUT_SHORT]
    assert np.isnan(result.frame_energy[[OVERLAPPING, CUT_SHORT]]).all()
    assert not result.attrs.keys() & result.variables.keys()


def test_the_export_has_the_labels_of_fresh_calculations_and_no_old_ones(result, folder):
    labelled, sources = exported(folder / "out.zarr"), source_frames()
    assert [atoms.info["batch_frame"] for atoms in labelled] == [0, 1, 2, 4]
    for atoms in labelled[1:]:
        fresh = sources[atoms.info["batch_frame"]]
        fresh.calc = stdask.Calculator(method=CHEAP)
        np.testing.assert_allclose(atoms.positions, fresh.positions, atol=1e-8)
        np.testing.assert_allclose(atoms.get_forces(), fresh.get_forces(), atol=FORCE_ERROR)
        np.testing.assert_allclose(atoms.get_stress(), fresh.get_stress(), atol=1e-5)
        assert atoms.get_potential_energy() == pytest.approx(fresh.get_potential_energy(), abs=1e-4)
        kept = {"config_type", "config_energy_weight", "temperature", "mol_id", "surface"}
        assert atoms.info.keys() == kept | {"batch_frame", "charge"}
        assert atoms.arrays.keys() == {"numbers", "positions"}
    assert (result.frame_iterations[1:3] < result.frame_iterations[0]).all()


def test_a_plot_marks_the_failed_frames_and_takes_off_the_elements_energies(result, folder):
    from stdask.view.pictures import ANGSTROM

    energy_axes = view_of(folder / "out.zarr").figure("frames", ANGSTROM, None).axes[0]
    per_atom = energy_axes.lines[0].get_ydata()
    of_aluminium = result.frame_energy.values[:3] * Hartree / 4
    assert per_atom[[0, 1, 2, 4]] == pytest.approx(
        [*of_aluminium - of_aluminium.mean(), 0], abs=1e-9
    )
    assert [line[0, 0] for line in energy_axes.collections[0].get_segments()] == [3, 5]


class Watcher(StudyObserver):
    """Lists the frames that are answered, and sends a signal after the first if it `stops`."""

    def __init__(self, stops):
        self.indices, self.stops = [], stops

    def answered(self, answers, done, wanted):
        self.indices += [answer.index for answer in answers]
        if self.stops:
            os.kill(os.getpid(), signal.SIGTERM)


def compute(frames, path, mode, stops=False):
    job, watcher = BatchJob.of(load_settings(tables(frames)), None, mode), Watcher(stops)
    job.compute(Output(path), mode, Threads(1), watcher)
    return watcher.indices


def test_a_resume_solves_only_what_is_missing_corrected_or_added(result, tmp_path):
    path, frames = tmp_path / "out.zarr", source_frames()[:4]
    with pytest.raises(Stopped, match="1 finished structure saved"):
        compute(frames, path, Mode.NEW, stops=True)
    facts = view_of(path).facts()
    assert (facts["state"], facts["done"], facts["wanted"]) == ("stopped", 1, 4)
    assert len(exported(path)) == 1
    assert compute(frames, path, Mode.RESUME) == [1, 2, 3]
    frames[OVERLAPPING:] = [aluminium(0.1), aluminium(0.11)]
    assert compute(frames, path, Mode.RESUME) == [3, 4]
    assert compute(frames, path, Mode.RESUME) == []
    energies = open_result(path).frame_energy
    np.testing.assert_allclose(energies[:3], result.frame_energy[:3], atol=1e-6, rtol=0)


def test_labels_follow_their_frames_and_outlast_their_absence(result, folder, tmp_path):
    path = shutil.copytree(folder / "out.zarr", tmp_path / "out.zarr")
    frames, energies = ase.io.read(folder / "in.xyz", ":5"), result.frame_energy.values
    frames[2].info["config_type"] = "renamed"
    for order in ([4, 2, 0], [2, 0, 4], [0, 1, 2, 4]):
        assert compute([frames[index] for index in order], path, Mode.RESUME) == []
        assert open_result(path).frame_energy.values.tolist() == energies[order].tolist()
    assert exported(path)[2].info["config_type"] == "renamed"
    with pytest.raises(Stopped):
        compute([aluminium(0.3), frames[0]], path, Mode.RESUME, stops=True)
    assert [atoms.positions[0, 0] for atoms in exported(path)] == pytest.approx([0.3, 0.02])
    assert compute(frames[:3], path, Mode.RESUME) == []


def test_a_run_and_an_unfinished_study_do_not_replace_each_other(tmp_path):
    path, single = tmp_path / "out.zarr", tables(bulk("Al"))
    with pytest.raises(Stopped):
        compute([bulk("Al")], path, Mode.NEW, stops=True)
    with pytest.raises(InputError, match="has an unfinished run"):
        stdask.run(single, path)
    with pytest.raises(InputError, match="belongs to `stdask batch`; continue"):
        stdask.run(single, path, resume=True)
    stdask.run(single, path, overwrite=True)
    with pytest.raises(InputError, match="belongs to `stdask run`; continue"):
        compute([bulk("Al")], path, Mode.RESUME)
    with pytest.raises(InputError, match="stdask export --final"):
        stdask.run(tables(path))


def test_an_unconverged_frame_is_no_label():
    with pytest.warns(StdaskWarning, match="the loop has not converged"):
        short = stdask.batch(tables(aluminium(0)) | {"scf": {"max_iterations": 1}})
    assert np.isnan(short.frame_energy).all() and np.isnan(short.site_forces).all()


def test_a_frame_with_spin_does_not_change_the_label_of_the_next():
    """Stretched hydrogen gets spin by a revision, which the frames beside it must not inherit."""
    method = {"name": "kohn-sham", "cutoff": 4.5, "kpoints": [1, 1, 1]}
    frames = [
        Atoms("H2", [[0, 0, 0], [0, 0, length]], cell=[4.5, 4.5, 7], pbc=True)
        for length in (1.5, 2.4, 1.5)
    ]
    labels = stdask.batch(tables(frames, method) | {"scf": {"tolerance": 1e-3}})
    assert np.isnan(labels.site_moments.values[::2]).tolist() == [True, False, True]
    assert labels.frame_energy[2] == labels.frame_energy[0]


def test_a_slabs_stress_is_for_the_cell_that_it_came_with():
    slab = Atoms("Al", cell=[2.8, 2.8, 9], pbc=[True, True, False])
    keys = {"boundary": "slab", "vacuum": 11}
    label = stdask.batch(tables(slab, {"name": "lkt"}, **keys))
    slab.calc = stdask.Calculator(system=keys, method={"name": "lkt"})
    np.testing.assert_allclose(label.frame_cell[0] * Bohr, slab.cell, atol=1e-12)
    stress = label.frame_stress[0] * Hartree / Bohr**3
    np.testing.assert_allclose(stress, slab.get_stress(voigt=False), atol=1e-7)


def test_workers_give_the_same_labels(result):
    with client_of(2) as client:
        shared = stdask.batch(tables(source_frames()[:3]), client=client)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(counts.values()) <= 3 and min(counts.values()) >= 1  # a task is a whole frame
    np.testing.assert_allclose(shared.frame_energy, result.frame_energy[:3], atol=1e-6, rtol=0)
    np.testing.assert_allclose(shared.site_forces, result.site_forces[:12], atol=1e-5)


def test_a_frame_too_large_for_its_group_is_solved_on_all_cores(monkeypatch):
    def check_fits(setup, cores):
        tried.append((setup.atom_count, cores.count))
        if setup.atom_count == 2 and cores.count == 1:
            raise InputError("needs more memory")

    tried, frames = [], source_frames()
    monkeypatch.setattr(labelling, "check_fits", check_fits)
    with client_of(2) as client:
        rough = tables([frames[4], *frames[:3]]) | {"scf": {"tolerance": 0.05}}
        shared = stdask.batch(rough, client=client)
    assert sorted(tried) == [(2, 1), (2, 2), (4, 1), (4, 1), (4, 1)]
    assert shared.frame_converged.all() and shared.frame_atoms.values.tolist() == [2, 4, 4, 4]


def test_a_method_without_forces_gives_energies_alone(tmp_path):
    from stdask.view.pictures import ANGSTROM

    frames, path = [bulk("Na", a=a) for a in (4.2, 4.25)], tmp_path / "na.zarr"
    method = {"name": "tf"}
    labels = stdask.batch(tables(frames, method), path)
    alone = stdask.run(tables(frames[1], method))
    assert float(labels.frame_energy[1]) == pytest.approx(alone.energy, abs=1e-6)
    assert exported(path)[1].calc.results.keys() == {"energy", "free_energy"}
    assert len(view_of(path).figure("frames", ANGSTROM, None).axes) == 1


def test_a_slurm_job_that_has_finished_no_frame_is_not_requeued(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setattr(Watcher, "shared", lambda *_: os.kill(os.getpid(), signal.SIGUSR1))
    with pytest.raises(RunError, match="longer --time"):
        compute([aluminium(0)], tmp_path / "out.zarr", Mode.NEW)


def test_patterns_are_in_natural_order_and_a_slice_runs_through_all_files(tmp_path):
    (folder := tmp_path / "set [1]").mkdir()
    for number in (10, 2, 1):
        ase.io.write(folder / f"run{number}.traj", [aluminium(number / 100), aluminium(-0.5)])

    def shifts(keys):
        (folder / "in.toml").write_text(f'[system]\nstructure = "run*.traj"\n{keys}')
        return [f.atoms.positions[0, 0] for f in read_batch(load_settings(folder / "in.toml"))]

    assert shifts("frame = 0") == [0.01, 0.02, 0.1]
    assert shifts('frames = "1::3"') == [-0.5, 0.1]


@pytest.mark.parametrize(
    ("system", "fault"),
    [
        ({"structure": "nowhere/*.xyz"}, "no file matches"),
        ({"structure": []}, "empty list"),
        ({"structure": "missing.xyz"}, "no such file"),
        ({"structure": [aluminium(0)], "frames": "some"}, 'must be "all", or a slice'),
        ({"structure": [aluminium(0)], "frames": "5:"}, "takes none of 1 frame"),
        ({"structure": [bulk("Cu"), bulk("Ag")]}, "Cu has no potential"),
    ],
)
def test_an_input_without_a_usable_frame_is_refused(system, fault):
    with pytest.raises(InputError, match=fault):
        stdask.batch({"system": system, "method": CHEAP})
