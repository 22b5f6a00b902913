"""`stdask check` beside the answers that it estimates."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk, molecule
from cases import distance
from command import in_process
from hypothesis import given
from hypothesis import strategies as st
from systems import aluminium, kohn_sham, rattled
from tables import MEV

import stdask
from stdask.error_bar import reference
from stdask.error_bar.estimate import estimate
from stdask.error_bar.sampling import Sample
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Threads
from stdask.terms.parts import TAU, Potential


@pytest.fixture(autouse=True)
def low_cutoff(monkeypatch):
    monkeypatch.setattr(reference, "default_cutoff", lambda _: 4.0)
    monkeypatch.setattr(reference, "default_mesh", lambda fermions, *_: (3, 3, 3))


def truth(atoms, kpoints):
    return stdask.run(
        kohn_sham(atoms, "builtin", 4, kpoints, smearing=0.03) | {"scf": {"tolerance": 3e-4}}
    )


@pytest.mark.parametrize(
    ("name", "spin"), [("st5", False), ("st5", True), ("st3p", False), ("tf", False)]
)
def test_a_small_cell_is_solved_whole(name, spin):
    atoms = rattled(aluminium())
    exact = truth(atoms, 3)
    system, grid = {"structure": atoms, "spin": spin}, {"shape": exact.density.shape}
    result = stdask.run(
        {"system": system, "grid": grid, "method": {"name": name, "smearing": 0.03}}
    )
    checked = stdask.check(result)
    assert (
        abs(checked.energy - exact.energy)
        < 2.5 * checked.energy_error
        < abs(result.energy - exact.energy) / 2
    )
    assert checked["distance"] == pytest.approx(distance(result, exact), rel=0.3)
    assert (checked.fragments, checked.sampling_error) == (1, 0)


@pytest.mark.parametrize("name", ["st5", "tf", "st7"])
@pytest.mark.filterwarnings("ignore:the density is negative")
def test_the_error_bar_covers_a_metal_of_low_density(name):
    atoms = rattled(bulk("Na", cubic=True))
    tables = {"system": {"structure": atoms}, "method": {"name": name, "smearing": 0.03}}
    checked = stdask.check(stdask.run(tables | {"scf": {"tolerance": 3e-3}}))
    assert 0.2 < abs(checked.energy - truth(atoms, 3).energy) / checked.energy_error < 2


def test_the_error_bar_covers_first_row_atoms(monkeypatch):
    monkeypatch.setattr(reference, "default_cutoff", lambda _: 23.0)
    monkeypatch.setattr(reference, "default_mesh", lambda *_: (1, 1, 1))
    atoms = molecule("CO", cell=[4, 4, 5], pbc=True)
    tables = kohn_sham(atoms, "builtin", 23, 1, smearing=0.03, gaussian_nuclei={"C": 0.5, "O": 0.5})
    tables["scf"] = {"tolerance": 1e-3}
    checked = stdask.check(stdask.run(tables | {"method": {"smearing": 0.03, "halo": 5}}))
    assert 0.2 < abs(checked.energy - stdask.run(tables).energy) / checked.energy_error < 2


def test_the_error_bar_covers_an_element_that_the_sample_misses(monkeypatch):
    monkeypatch.setattr(reference, "default_mesh", lambda *_: (1, 2, 2))
    rod = aluminium((15, 1, 1))
    rod.symbols[4:8] = "Na"
    system, grid = {"structure": rod}, {"shape": [240, 16, 16]}
    result = stdask.run({"system": system, "grid": grid, "method": {"smearing": 0.03}})
    every = stdask.check(result, fragments=100)
    assert every.sampling_error == pytest.approx(0, abs=1e-9)
    without_sodium = estimate(StoredResult.of(result), 3, Threads(), seed=3)
    miss = abs(without_sodium.energy - every.energy)
    assert 2 * every.energy_error < miss < 2 * without_sodium.sampling_error


def test_a_long_cell_on_a_coarse_grid_is_sampled_and_stays_unchanged(tmp_path):
    atoms = rattled(aluminium((3, 1, 1)))
    atoms.write(tmp_path / "al.xyz")
    text = '[system]\nstructure = "al.xyz"\nrepeat = [5, 1, 1]\n[grid]\nshape = [180, 12, 12]\n'
    (tmp_path / "al.toml").write_text(text + "[method]\nsmearing = 0.03\n")
    assert "stdask check" in in_process("run", tmp_path / "al.toml").stdout.splitlines()[-1]
    path = tmp_path / "al.zarr"
    files = {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}
    checked = json.loads(in_process("check", path, "--json", "--fragments", 3).stdout)
    assert abs(checked["energy"] / 5 - truth(atoms, 3).energy) * MEV < 12 * 25
    assert 0 < checked["sampling_error"] < checked["energy_error"] < 60 * 25 / MEV
    assert checked["fragments"] == 3 and 0.03 < checked["distance"] < 0.06
    assert files == {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_fragments_are_held_against_a_wider_halo(tmp_path):
    tables = kohn_sham(rattled(aluminium((5, 1, 1))), "builtin", 3, 2, smearing=0.03)
    whole = stdask.run(tables)
    assert stdask.check(whole).energy == whole.energy
    tables["method"] |= {"fragment": [13, "inf", "inf"], "halo": 4.5}
    result = stdask.run(tables, tmp_path / "cut.zarr")
    checked = stdask.check(result)
    assert abs(checked.energy - whole.energy) < 2.5 * checked.energy_error
    assert (
        1 / 3 < checked.force_error / float(((result.forces - whole.forces) ** 2).mean() ** 0.5) < 3
    )
    assert "force error" in in_process("check", tmp_path / "cut.zarr", "--fragments", 1).stdout


@given(st.integers(2, 12), st.integers(0, 1000))
def test_a_sample_has_its_size_and_leaves_out_empty_cores(count, seed):
    sizes = np.append(np.random.default_rng(seed).exponential(size=9) ** 2, [0, 0])
    sample = Sample.draw(sizes, count, seed)
    assert len(sample.numbers) == min(count, 9) and sample.numbers.max() < 9
    assert sample.total(sizes[sample.numbers])[0] == pytest.approx(sizes.sum())


def test_the_standard_error_is_the_spread_of_the_estimates():
    generator = np.random.default_rng(0)
    sizes = generator.uniform(1, 3, 30)
    values = sizes * generator.normal(1, 0.2, 30)
    samples = (Sample.draw(sizes, 6, seed) for seed in range(1000))
    totals, errors = np.transpose([drawn.total(values[drawn.numbers]) for drawn in samples])
    assert totals.mean() == pytest.approx(values.sum(), abs=totals.std() / 10)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(totals.std(), rel=0.1)


@pytest.mark.parametrize("method", [{"name": "st5"}, {"name": "kohn-sham", "basis": "dzp"}])
def test_a_potential_with_a_further_part_is_refused(method):
    tables = {"system": {"structure": bulk("Al")}, "method": method, "scf": {"tolerance": 1e-2}}
    stored = StoredResult.of(stdask.run(tables))
    potential = stored.potential | Potential.of(stored.potential.total, name=TAU)
    with pytest.raises(stdask.InputError, match='the part "tau", which a check cannot apply'):
        estimate(replace(stored, potential=potential), 1, Threads(1))


def test_bad_requests(tmp_path):
    assert "no such result" in in_process("check", tmp_path / "none.zarr", status=2).stderr
    with pytest.raises(stdask.InputError, match="at least 1"):
        stdask.check(tmp_path, fragments=0)
    with pytest.raises(stdask.InputError, match="must be a stdask result"):
        stdask.check(np.zeros(3))
