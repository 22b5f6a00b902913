"""Atomic orbitals in periodic boxes, against the whole cell."""

from math import inf

import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, GPa, Hartree
from command import in_process
from cut_and_whole import errors, tables
from level_cases import dos_distance
from systems import aluminium, rattled, silicon
from tables import EV_PER_ANGSTROM, MEV

import stdask
from stdask.error_bar.cut_error import cut_error
from stdask.errors import InputError
from stdask.input.input_file import load_settings
from stdask.job.planning.plan import check_fits
from stdask.job.stored import StoredResult
from stdask.orbitals.kpoints import is_real
from stdask.parallel.executor import Threads
from stdask.parallel.resources import Cores
from stdask.setup.resolve import resolve
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.box import SharedByBoxes
from stdask.system.superposition import sites_by_chunk

INPUT = """\
[system]
structure = "atoms.xyz"
[method]
name = "kohn-sham"
basis = "dzp"
cutoff = 6
kpoints = [2, 2, 2]
fragment = [9, inf, inf]
"""


def method_of(atoms, **keys):
    return resolve(load_settings(tables(atoms, **keys))).method


def silicon_rod():
    return rattled(bulk("Si", orthorhombic=True).repeat((5, 1, 1)), 0.08)


@pytest.fixture(scope="module")
def whole_rod():
    return stdask.run(tables(silicon_rod(), cutoff=6, kpoints=[2, 2, 2]))


@pytest.mark.parametrize("system", [{}, {"spin": True, "magnetization": 1}], ids=["plain", "spin"])
@pytest.mark.all_cores
def test_a_twisted_box_of_three_cells_is_one_cell_with_six_kpoints(system):
    lattice = [[4, 0, 0], [0.3, 2.9, 0], [0, 0.2, 3]]
    cell = rattled(Atoms("Al2", [[0, 0, 0], [2, 1.4, 1.5]], cell=lattice, pbc=True), 0.1)

    def run(copies, **keys):
        own = {key: copies * value if key != "spin" else value for key, value in system.items()}
        given = tables(cell.repeat((copies, 1, 1)), own, cutoff=6, smearing=0.03, **keys)
        return stdask.run(given | {"grid": {"shape": [12 * copies, 9, 9]}})

    cut = run(2, fragment=[7.6, inf, inf], halo=7.4, kpoints=[1, 1, 1])
    whole = run(1, kpoints=[6, 1, 1])
    assert cut.cuts[0][:2] == [2, 36]
    assert dos_distance(cut, whole, variable="pdos") < 5e-3
    assert MEV * abs(cut.energy / 2 - whole.energy) < 0.5
    forces = cut.forces.values[:2] - (whole.forces - whole.forces.mean("atom")).values
    assert EV_PER_ANGSTROM * np.abs(forces).max() < 5e-3
    assert np.abs(np.subtract(cut.stress, whole.stress)).max() * Hartree / Bohr**3 < 0.05 * GPa


def test_a_disordered_rod_on_any_workers_and_resumed(mpi_job, whole_rod, tmp_path):
    silicon_rod().write(tmp_path / "atoms.xyz")
    (written := tmp_path / "in.toml").write_text(f"{INPUT}[scf]\nmax_iterations = 3\n")
    in_process("run", written, status=3)
    written.write_text(INPUT)
    assert "in boxes of" in in_process("run", written, "--resume").stdout
    cut = xr.open_zarr(tmp_path / "in.zarr")
    energy, forces = errors(cut, whole_rod)
    assert energy < 10 and forces < 0.15

    written.write_text(f"{INPUT}[grid]\nchunks = [25, 7, 20]\n")
    mpi_job.stdask("run", written, "-o", tmp_path / "ranks.zarr")
    energy, forces = errors(on_ranks := xr.open_zarr(tmp_path / "ranks.zarr"), cut)
    assert energy < 0.1 and forces < 2e-3 and cut.iterations <= on_ranks.iterations + 1


def test_check_measures_the_cuts_of_a_seam_that_does_not_match(whole_rod):
    keys = {"cutoff": 6, "kpoints": [2, 2, 2], "fragment": [9, inf, inf], "halo": 4.5}
    cut = stdask.run(tables(silicon_rod(), **keys) | {"scf": {"tolerance": 1e-3}})
    found = cut_error(StoredResult.of(cut), 4, 0, Threads(1))
    assert abs(cut.energy + found.energy - whole_rod.energy) < found.energy_error
    forces = (cut.forces - whole_rod.forces).values
    assert found.forces == pytest.approx(np.sqrt(np.mean(forces**2)), rel=0.5)


def test_boxes_that_hold_an_open_molecule_or_nothing_make_no_error():
    atoms, system = Atoms("Al2", [[0, 0, 0], [2.5, 0.3, 0]]), {"vacuum": 9, "spin": False}
    given = {"cutoff": 6, "smearing": 0.03, "tails": False}
    cut = stdask.run(tables(atoms, system, fragment=[6, 9, inf], halo=18, **given))
    energy, forces = errors(cut, stdask.run(tables(atoms, system, **given)))
    assert cut.fragments == [4, 2, 1] and energy < 0.5 and forces < 3e-3


@pytest.mark.parametrize("amplitude", [0, 0.1])
@pytest.mark.parametrize(
    ("crystal", "count"), [(silicon(5), 216), (aluminium(6), 256)], ids=["Si", "Al"]
)
def test_a_box_of_whole_lattice_cells_has_each_site_once(crystal, count, amplitude):
    method = method_of(rattled(crystal, amplitude), fragment=16)
    shared = SharedByBoxes.of(method.first, method.cuts, method.distinct_kpoints, method.bases)
    sites = method.first.ions.sites(shared.grid)
    for core in method.cores.regions[::4]:
        edges = [(axis.start, axis.stop) for axis in core]
        [nearby] = sites_by_chunk(sites, shared.grid, edges, shared.site_reach)
        chosen = shared.seam.atoms_in(shared.fragment(core), nearby, shared.grid)
        assert len(chosen.atoms) == count


def test_long_axes_are_cut_and_only_a_metal_needs_complex_boxes():
    assert method_of(silicon(2)).counts == method_of(aluminium(3)).counts == (1, 1, 1)
    insulator, metal, rod = map(method_of, (silicon(8), aluminium(10), aluminium((40, 1, 1))))
    assert min(insulator.counts) > 1 and all(map(is_real, insulator.distinct_kpoints))
    assert list(metal.distinct_kpoints) == [(0.25, 0.25, 0.25)]
    assert rod.counts[0] > 1 and rod.counts[1:] == (1, 1) and min(rod.mesh[1:]) > 1
    with pytest.raises(InputError, match="over the limit of 46,000"):
        method_of(silicon(8), fragment="inf")


def test_boxes_whose_orbitals_exceed_the_memory_are_refused():
    setup = resolve(load_settings(tables(silicon(8))))
    check_fits(setup, Cores(2, 2, 20e9))
    with pytest.raises(InputError, match="orbitals cannot spill to disk"):
        check_fits(setup, Cores(2, 2, 3e9))
