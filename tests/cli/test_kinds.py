"""The table of jobs, and the choice of a job from an input."""

import pkgutil
import re

import pytest
from ase.build import bulk
from command import in_process

import stdask
from stdask.cli.report import JobReport
from stdask.input.input_file import load_settings
from stdask.job.interface import Job
from stdask.job.kinds import KINDS, kind_asked_by, kind_stored_in
from stdask.view.interface import View

INPUT = '[method]\nname = "wang-teter"\n[system]\nstructure = "al.xyz"\n'


@pytest.fixture
def folder(tmp_path):
    bulk("Al", cubic=True).write(tmp_path / "al.xyz")
    return tmp_path


def submitted(folder, text, *flags, status=0):
    (folder / "in.toml").write_text(INPUT + text)
    reply = in_process("submit", folder / "in.toml", "--dry-run", *flags, status=status)
    return reply.stderr or re.search(r'(\w+) "\$input"', reply.stdout)[1]


@pytest.mark.parametrize("kind", KINDS.values(), ids=list(KINDS))
def test_each_row_names_all_parts_of_its_job(kind):
    assert issubclass(pkgutil.resolve_name(kind.job), Job)
    assert issubclass(report := pkgutil.resolve_name(kind.report), JobReport)
    assert issubclass(report, pkgutil.resolve_name(kind.job).silent)
    assert issubclass(pkgutil.resolve_name(kind.view), View)
    assert callable(pkgutil.resolve_name(kind.info_rows))
    assert getattr(stdask, kind.name).__doc__.startswith(kind.purpose)


@pytest.mark.parametrize("name", ["relax", "md", "neb", "phonons", "eos"])
def test_even_an_empty_table_chooses_its_job_and_only_it_is_stored(name):
    settings = load_settings({"system": {"structure": bulk("Al")}, name.upper(): {}})
    assert kind_asked_by(settings).name == name
    assert settings.as_json().keys() & KINDS.keys() == {name}


def test_several_tables_need_a_choice(folder):
    both = "[relax]\n[md]\n"
    assert submitted(folder, "") == "run"
    assert "several jobs, relax and md" in submitted(folder, both, status=2)
    assert submitted(folder, both, "--job", "MD") == "md"
    assert submitted(folder, both, "--relax") == "relax"
    assert submitted(folder, both, "--no-relax") == "run"
    assert "not both" in submitted(folder, both, "--relax", "--job", "md", status=2)
    assert "in.toml --job md " in in_process("plan", folder / "in.toml", "--job", "md").stdout
    assert "too long" in submitted(folder, '[md]\ntimestep = "90 fs"', status=2)


@pytest.mark.parametrize("keys", ['"al.xyz"\nframes = "all"', '["al.xyz", "al.xyz"]', '"*.xyz"'])
def test_many_structures_are_for_a_batch_alone(folder, keys):
    (source := folder / "in.toml").write_text(INPUT.replace('"al.xyz"', keys))
    assert kind_asked_by(load_settings(source)).name == "batch"
    for name in KINDS.keys() - {"batch"}:
        assert "`stdask batch`" in in_process(name, source, status=2).stderr


def test_a_result_of_an_earlier_release_is_known_by_its_steps():
    assert [kind_stored_in(facts).name for facts in ({}, {"steps": 3})] == ["run", "relax"]


def test_a_relaxation_in_memory_warns_at_its_limit_and_leaves_no_file(folder, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    (atoms := bulk("Al", cubic=True)).rattle(0.1, seed=0)
    tables = {"method": {"name": "wang-teter"}, "relax": {"max_steps": 1}}
    with pytest.warns(stdask.StdaskWarning, match="not relaxed after 1 step"):
        result = stdask.relax({"system": {"structure": atoms}, **tables})
    assert result.job == "relax" and result.step_energy[1] < result.step_energy[0]
    assert float(result.density.mean()) * atoms.get_volume() / 0.529177**3 == pytest.approx(
        12, 1e-4
    )
    assert [path.name for path in folder.iterdir()] == ["al.xyz"]
