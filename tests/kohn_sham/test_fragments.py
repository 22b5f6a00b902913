"""Fragments beside the whole cell, and on every kind of worker."""

import json

import numpy as np
import pytest
import xarray as xr
from ase.build import bulk
from cases import distance
from command import in_process
from command import stdask as command
from fragments import errors
from level_cases import dos_distance
from systems import alkane, aluminium, kohn_sham, rattled, silicon
from tables import MEV

import stdask
from stdask.input.input_file import load_settings
from stdask.setup.resolve import resolve
from stdask.solvers.kohn_sham.plane_waves import bands, descent, diagonalisation, method

ROD = """\
[system]
structure = "rod.xyz"
pseudopotentials = "builtin"
[method]
name = "kohn-sham"
cutoff = 3
kpoints = [1, 1, 2]
smearing = 0.03
fragment = [13, inf, inf]
[scf]
tolerance = 1e-4
checkpoint_interval = 0
"""


def write_rod(folder, more=""):
    rattled(aluminium((5, 1, 1))).write(folder / "rod.xyz")
    (folder / "rod.toml").write_text(ROD + more)
    return folder / "rod.toml"


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    return stdask.run(write_rod(tmp_path_factory.mktemp("rod")))


def cut(tables, fragment, **keys):
    changes = {
        "method": tables["method"] | {"fragment": fragment, **keys},
        "scf": {"tolerance": 2e-4},
    }
    return stdask.run(tables | changes)


@pytest.mark.all_cores
def test_a_perfect_crystal_s_box_is_a_mesh_of_k_points():
    """A box of four cells at a twist of ¼ holds the k-points of a mesh of eight."""
    cell = stdask.run(kohn_sham(aluminium(), "builtin", 6, (8, 1, 1), smearing=0.03))
    result = cut(
        kohn_sham(aluminium((6, 1, 1)), "builtin", 6, 1, smearing=0.03), [15.3, "inf", "inf"]
    )
    assert "boxes of 30.6" in dict(result.summary)["fragments"]
    assert abs(result.energy / 24 - cell.energy / 4) * MEV < 0.2
    assert dos_distance(result, cell, variable="pdos") < 5e-3 and "eigenvalues" not in result
    assert np.abs(np.subtract(result.stress, cell.stress)).max() < 3e-6


@pytest.mark.parametrize(
    ("tables", "allowed"),
    [
        (
            kohn_sham(rattled(aluminium((5, 1, 1))), "builtin", 4, (2, 3, 3), smearing=0.03),
            (10, 5e-3),
        ),
        (kohn_sham(rattled(silicon((4, 1, 1))), "spms", 4, (2, 1, 2), "pbe"), (10, 5e-3)),
        (kohn_sham(rattled(alkane(8), 0.03), "spms", 11, 1, "pbe", vacuum=5), (15, 1e-2)),
    ],
    ids=["aluminium", "silicon", "octane"],
)
@pytest.mark.filterwarnings("ignore:the density reaches the edge")
def test_fragments_at_the_default_halo(tables, allowed):
    result = cut(tables, [14, "inf", "inf"])
    energy, change, forces = errors(result, cut(tables, "inf"))
    assert result.fragments[0] > 1
    assert abs(energy) < allowed[0] and change < allowed[1]
    assert np.sqrt(np.mean(forces**2)) < 0.05


def resolved(atoms, potentials="builtin", **keys):
    tables = {"system": {"structure": atoms, "pseudopotentials": potentials}}
    return resolve(load_settings(tables | {"method": {"name": "kohn-sham", **keys}}))


@pytest.mark.parametrize(
    ("atoms", "table", "period"), [(aluminium(9), "builtin", 7.653), (silicon(8), "spms", 10.261)]
)
def test_a_large_crystal_is_cut_where_its_faces_match(atoms, table, period):
    setup = resolved(rattled(atoms), table)
    lengths = np.array([axis.length for axis in setup.method.cuts]) * setup.grid.spacing
    assert min(setup.method.counts) > 1 and setup.method.halo >= 7
    assert (
        np.abs(lengths / period - np.round(lengths / period)).max() * period
        < setup.grid.spacing.max()
    )


def test_only_long_axes_are_cut():
    for atoms in (bulk("Al"), aluminium(), aluminium(3)):
        assert resolved(atoms, cutoff=6).method.counts == (1, 1, 1)
    rod = resolved(aluminium((60, 2, 1))).method
    assert rod.counts[0] > 10 and rod.counts[1:] == (1, 1)
    assert rod.mesh[0] == 1 < rod.mesh[1] < rod.mesh[2]


@pytest.mark.parametrize("team", ["workers", "mpi"])
def test_workers_and_chunks_change_nothing(rod, tmp_path, request, team):
    source = write_rod(tmp_path, "[grid]\nchunks = [37, 12, 12]\n")
    if team == "mpi":
        request.getfixturevalue("mpi_job").stdask("run", source)
    else:
        command("run", source, "--workers", 2)
    result = xr.open_zarr(tmp_path / "rod.zarr")
    assert abs(result.energy - rod.energy) * MEV < 20 * 0.1
    assert distance(result, rod) < 1e-4
    assert np.abs(result.forces - rod.forces).max() < 1e-4


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """The rod's folder, and what a stopped run and its resumption have printed."""
    folder = tmp_path_factory.mktemp("resumed")
    stopped = in_process("run", write_rod(folder, "max_iterations = 2\n"), status=3).stdout
    return folder, stopped, in_process("run", write_rod(folder), "--resume").stdout


def test_the_set_up_shows_the_fragments_and_the_cutoff(resumed):
    _, printed, _ = resumed
    assert "3 x 1 x 1, with cores of 12.8" in printed and "3 Ha" in printed


def test_a_stopped_run_resumes_without_its_orbitals(rod, resumed):
    folder, _, printed = resumed
    assert "Resuming after iteration 2" in printed
    assert abs(xr.open_zarr(folder / "rod.zarr").energy - rod.energy) * MEV < 20 * 0.1


def test_a_result_in_fragments_can_be_described_and_plotted(resumed):
    path = resumed[0] / "rod.zarr"
    assert json.loads(in_process("info", path, "--json").stdout)["fragments"] == [3, 1, 1]
    assert "kohn-sham" in in_process("info", path).stdout
    in_process("plot", path, "--kind", "convergence")


def test_a_run_in_fragments_can_be_planned_and_submitted(resumed):
    path = resumed[0] / "rod.toml"
    assert json.loads(in_process("plan", path, "--json").stdout)["fits"]
    assert "#SBATCH" in in_process("submit", path, "--dry-run").stdout


def test_orbitals_spill(rod, tmp_path, monkeypatch):
    from stdask.parallel import executor, spill

    kinds, write = set(), spill.Spill._write
    monkeypatch.setattr(
        spill.Spill, "_write", lambda s, block: (kinds.add(block.place.dtype.kind), write(s, block))
    )
    monkeypatch.setattr(executor, "room_for_blocks", lambda _: 100_000)
    assert stdask.run(write_rod(tmp_path)).energy == pytest.approx(rod.energy, abs=1e-6)
    assert "c" in kinds


def test_too_few_bands_are_made_up(rod, tmp_path, monkeypatch):
    monkeypatch.setattr(diagonalisation, "band_count", lambda _: 5)
    assert abs(stdask.run(write_rod(tmp_path)).energy - rod.energy) * MEV < 20 * 0.1


def test_orbitals_that_do_not_converge_never_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(descent.Descent, "run", lambda *arguments: np.ones(len(arguments[-1])))
    monkeypatch.setattr(bands, "_MOST_SWEEPS", 1)
    tables = kohn_sham(aluminium(), "builtin", 3, 1) | {
        "scf": {"max_iterations": 12, "tolerance": 1e-2}
    }
    with pytest.warns(stdask.StdaskWarning, match="not converged: .* the orbitals still err"):
        assert not stdask.run(tables).converged


@pytest.mark.parametrize(
    ("repeat", "changes", "message"),
    [
        (1, {"grid": {"spacing": 0.6}}, "cutoff: 8 Ha is beyond the grid"),
        (14, {}, "one Kohn–Sham task needs .* method.fragment"),
        (1, {"method": {"cutoff": 0.4}}, "fewer plane waves"),
        (1, {"method": {"kpoints": [2, 2]}}, "kpoints: needs 3 entries"),
        (1, {"method": {"kpoints": [100, 100, 100]}}, "over the limit"),
        (1, {"method": {"fragment": 0.1}}, "fragment: is under two grid steps"),
        (1, {"method": {"fragment": 3, "halo": 0.1}}, "halo: is under two grid steps"),
        (1, {"method": {"fragment": [3, "auto", 3]}}, "one for each axis"),
        (1, {"method": {"name": "st5"}}, 'cutoff is for the method "kohn-sham" only'),
        (2, {"system": {"boundary": "open"}, "method": {"kpoints": [2, 2, 2]}}, "has no k-points"),
    ],
)
def test_an_impossible_request_is_refused_at_once(repeat, changes, message, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "16000")
    monkeypatch.setattr(method.PlaneWaveMethod, "solver", None)
    tables = kohn_sham(aluminium(repeat), "builtin", 8)
    with pytest.raises(stdask.InputError, match=message):
        stdask.run(
            {name: tables.get(name, {}) | changes.get(name, {}) for name in tables | changes}
        )


@pytest.mark.parametrize("cubic", [False, True])
def test_the_default_mesh_stays_along_an_equation_of_state(cubic):
    meshes = {resolved(bulk("Al", a=a, cubic=cubic)).method.mesh for a in (3.8, 3.95, 4.1, 4.3)}
    assert meshes == {(14,) * 3 if cubic else (25,) * 3}


def test_a_far_seam_is_not_worth_a_huge_box():
    generator = np.random.default_rng(0)
    cell = aluminium(3)
    cell.positions += generator.uniform(-1, 1, (len(cell), 3))
    setup = resolved(cell.repeat(3))
    assert max(axis.length for axis in setup.method.cuts) * setup.grid.spacing.max() < 40
