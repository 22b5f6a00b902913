"""A comparison gives all structures one set-up, also after a revision, and resumes by its log."""

import os
import shutil
import signal

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr

import stdask
from stdask.cli.study_rows import progress_rows
from stdask.errors import InputError, RunError
from stdask.input.input_file import load_settings
from stdask.job.journal import Mode
from stdask.job.studies.comparison import Comparison, ComparisonJob
from stdask.job.studies.ledger import StudyObserver
from stdask.job.studies.placement import Placement
from stdask.job.studies.sharing import Outline
from stdask.parallel.executor import Threads
from stdask.setup.resolve import resolve
from stdask.signals import Stopped
from stdask.storage.output import Output
from stdask.storage.progress import read_progress
from stdask.storage.result import Contents, grid_of, open_any, open_result
from stdask.storage.stores import Variable
from stdask.view.interface import view_of

CHEAP = {"system": {"structure": bulk("Al", cubic=True)}, "method": {"name": "wang-teter"}}


class Descent(Comparison):
    """Two lanes, in each of which a displaced atom follows its force for three rounds."""

    name = "eos"

    def outline(self, base):
        return Outline(2, 6)

    def compute(self, base, solve):
        places = [base.structure.positions.copy() for _ in range(2)]
        places[0][0, 0], places[1][0, 1], energies = 0.2, 0.3, []
        for _ in range(3):
            answers = solve([Placement(place, lane=lane) for lane, place in enumerate(places)])
            places = [answer.positions + 3 * answer.forces for answer in answers]
            energies.append([answer.energy for answer in answers])
        variables = {"energies": Variable(("round", "lane"), np.array(energies))}
        return Contents(variables, {"converged": True})


class DescentJob(ComparisonJob):
    study = Descent


class Watcher(StudyObserver):
    """Lists the answers, and sends a signal after `limit` of them."""

    def __init__(self, limit=None):
        self.answers, self.limit, self.causes = [], limit, []

    def answered(self, answers, done, wanted):
        self.answers += answers
        if len(self.answers) == self.limit:
            os.kill(os.getpid(), signal.SIGUSR1)

    def revised(self, cause):
        self.causes.append(cause)


def compute(kind, tables, path, mode=Mode.NEW, limit=None):
    job, watcher = kind.of(load_settings(tables), None, mode), Watcher(limit)
    return job.compute(Output(path), mode, Threads(1), watcher), watcher


@pytest.fixture(scope="module")
def descent(tmp_path_factory):
    path = tmp_path_factory.mktemp("descent") / "descent.zarr"
    return path, compute(DescentJob, CHEAP, path)[1].answers


def test_answers_are_those_of_single_runs_and_later_rounds_start_warm(descent):
    answers, atoms = descent[1], CHEAP["system"]["structure"].copy()
    atoms.positions = answers[-1].positions * Bohr
    alone = stdask.run(CHEAP | {"system": {"structure": atoms}})
    assert answers[-1].energy == pytest.approx(alone.energy, abs=1e-6)
    np.testing.assert_allclose(answers[-1].forces, alone.forces, atol=1e-5)
    assert answers[-1].iterations < alone.iterations
    assert grid_of(open_any(descent[0])).shape == alone.density.shape  # as constraints need it


def test_a_stopped_study_goes_on_with_no_structure_repeated(descent, tmp_path):
    path = tmp_path / "stopped.zarr"
    with pytest.raises(Stopped, match="SIGUSR1, with 3 finished structures saved"):
        compute(DescentJob, CHEAP, path, limit=3)
    facts = read_progress(path) | {"earlier_result": False}
    assert "1 of 2 structures in round 1, with 3 saved" in progress_rows(facts)[0][1]
    with pytest.raises(InputError, match="has an unfinished run"):
        compute(DescentJob, CHEAP, path)
    with pytest.raises(InputError, match=r"scf\.tolerance was"):
        compute(DescentJob, CHEAP | {"scf": {"tolerance": 1e-6}}, path, Mode.RESUME)
    _, watcher = compute(DescentJob, CHEAP, path, Mode.RESUME)
    assert sorted((a.round, a.lane) for a in watcher.answers) == [(1, 1), (2, 0), (2, 1)]
    whole = open_result(descent[0]).energies
    np.testing.assert_allclose(open_result(path).energies, whole, atol=1e-6, rtol=0)
    assert not Output(path).work.exists()


def test_a_finished_study_is_not_solved_again(descent):
    computed, watcher = compute(DescentJob, CHEAP, descent[0], Mode.RESUME)
    assert not computed and not watcher.answers


def test_an_earlier_result_is_not_shown_as_that_of_an_unfinished_study(descent, tmp_path):
    path = shutil.copytree(descent[0], tmp_path / "again.zarr")
    with pytest.raises(Stopped):
        compute(DescentJob, CHEAP, path, Mode.OVERWRITE, limit=1)
    with pytest.raises(InputError, match="has not finished"):
        view_of(path).frame_count()


def test_a_loop_that_fails_stops_the_study(tmp_path):
    with pytest.raises(RunError, match="structure 0: the loop has not converged"):
        compute(DescentJob, CHEAP | {"scf": {"max_iterations": 2}}, tmp_path / "short.zarr")


class Stretch(Comparison):
    """A hydrogen molecule at its bond length, and then so far apart that its gap closes."""

    name = "eos"

    def outline(self, base):
        return Outline(1, 2)

    def compute(self, base, solve):
        places = [np.array([[0, 0, 0], [0, 0, length]]) for length in (1.4, 5.5)]
        answers = [solve([Placement(place, lane=0)])[0] for place in places]
        has_spin = [answer.moments is not None for answer in answers]
        return Contents({}, {"converged": True, "spin": has_spin, "before": len(solve.superseded)})


class StretchJob(ComparisonJob):
    study = Stretch


def test_a_revision_on_one_structure_holds_for_all(tmp_path):
    molecule = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], cell=[5, 5, 7.5], pbc=True)
    method = {"name": "kohn-sham", "cutoff": 5, "kpoints": [1, 1, 1]}
    tables = {"system": {"structure": molecule}, "method": method, "scf": {"tolerance": 1e-3}}
    _, watcher = compute(StretchJob, tables, tmp_path / "h2.zarr")
    result = open_result(tmp_path / "h2.zarr")
    assert watcher.answers[0].moments is None and len(watcher.causes) == 2
    assert result.revisions == {"system.spin": True, "system.magnetic_moments": [1, -1]}
    assert (result.spin, result.before) == ([True, True], 1)
    assert not compute(StretchJob, tables, tmp_path / "h2.zarr", Mode.RESUME)[0]


def test_a_crystal_is_cut_only_if_the_input_asks_for_it():
    def method_of(atoms, **keys):
        method = {"name": "kohn-sham", "basis": "dzp", **keys}
        settings = load_settings({"system": {"structure": atoms}, "method": method})
        return resolve(Descent(settings).without_rough_cuts(settings)).method

    rod = bulk("Si", cubic=True).repeat((24, 2, 2))
    assert method_of(rod, halo=7).is_cut and method_of(rod, fragment=20).is_cut
    assert not method_of(rod).is_cut
    with pytest.raises(InputError, match="too large to stay whole"):
        method_of(rod.repeat((5, 1, 1)))
    water = molecule("H2O", cell=[3.1] * 3, pbc=True)
    assert method_of(water.repeat(7)).is_cut
