"""A magnetic state survives a start, an export and a relaxation, and a radical finds its own."""

import ase.io
import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import molecule
from command import in_process

import stdask

METHOD = {"name": "kohn-sham", "cutoff": 6, "kpoints": [3, 1, 1], "fragment": "inf"}
INPUT = '[system]\nstructure = "a.xyz"\nspin = true\n[method]\nname = "kohn-sham"\n'
INPUT += "cutoff = 6\nkpoints = [3, 1, 1]\nfragment = inf\n"


def chain(**keys):
    """An antiferromagnetic chain of hydrogen, whose two atoms are alike but for their moments."""
    return Atoms("H2", [[1.9, 0, 0], [4.1, 0, 0]], cell=[4.4, 3, 3], pbc=True, **keys)


def run(atoms, output=None, scf=(), **system):
    tables = {"system": {"structure": atoms, "spin": True, **system}, "method": METHOD}
    return stdask.run(tables | {"scf": dict(scf)}, output)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """The stored results of the chain with opposite moments, and with parallel ones."""
    folder = tmp_path_factory.mktemp("chain")
    return [run(chain(magmoms=[1, sign]), folder / f"{sign}.zarr") for sign in (-1, 1)]


def path_of(result):
    return result.encoding["source"]


def test_opposite_starting_moments_give_an_antiferromagnet(stores):
    opposite, parallel = stores
    up, down = opposite.local_moments.values
    assert up == pytest.approx(-down, abs=1e-4) and 0.5 < up < 1
    assert abs(parallel.energy - opposite.energy) > 1e-3


def test_local_moments_share_out_the_spin_density(stores):
    for result in stores:
        absolute = float(abs(result.spin_density).mean()) * abs(np.linalg.det(result.cell))
        assert result.absolute_magnetization == pytest.approx(absolute)
        assert float(result.local_moments.sum()) == pytest.approx(result.magnetization, abs=1e-6)


def test_info_prints_the_absolute_magnetization(stores):
    printed = in_process("info", path_of(stores[0])).stdout
    assert f"|m| of {stores[0].absolute_magnetization:.4f}" in printed


@pytest.mark.filterwarnings("ignore:the density reaches the edge")
@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_atoms_far_apart_keep_their_own_moments_in_any_chunks(boundary):
    atoms = Atoms("NaAl", [[3, 3, 3], [3, 3, 11]], cell=[6, 6, 16], pbc=True)
    system = {"structure": atoms, "boundary": boundary, "spin": True, "magnetization": 1}
    method = {"name": "tf", "smearing": 0.03}
    tables = {"system": system, "method": method, "scf": {"tolerance": 1e-2}}
    whole, cut = (
        stdask.run(tables | {"grid": {"shape": [24, 24, 60], "chunks": chunks}})
        for chunks in ([24, 24, 60], [12, 24, 25])
    )
    lower = float(whole.spin_density.sel(z=slice(None, 13)).sum() / whole.spin_density.sum())
    assert whole.local_moments.values == pytest.approx([lower, 1 - lower], abs=0.02)
    assert cut.local_moments.values == pytest.approx(whole.local_moments.values, abs=1e-3)


@pytest.mark.parametrize("wanted", [0, 1])
def test_other_moments_replace_the_spin_of_a_start(stores, wanted):
    start = {"start": path_of(stores[1 - wanted])}
    result = run(chain(), scf=start, magnetic_moments=[1, 2 * wanted - 1])
    assert result.energy == pytest.approx(stores[wanted].energy, abs=1e-5)


def test_without_moments_a_start_hands_on_its_state(stores, tmp_path):
    opposite, parallel = stores
    second = run(chain(), tmp_path / "second.zarr", {"start": path_of(opposite)})
    assert second.energy == pytest.approx(opposite.energy, abs=1e-6)
    assert second.iterations < opposite.iterations
    assert "from the spin density of -1.zarr" in dict(second.summary)["spin"]
    third = run(chain(), scf={"start": path_of(second)}, magnetic_moments=1)
    assert third.energy == pytest.approx(parallel.energy, abs=1e-5)


def test_the_calculator_keeps_a_start_s_state_over_a_jump(stores):
    atoms, scf = chain(), {"start": path_of(stores[0])}
    atoms.calc = stdask.Calculator(system={"spin": True}, method=METHOD, scf=scf)
    expected = stores[0].local_moments.values
    for _ in range(2):
        assert atoms.get_magnetic_moments() == pytest.approx(expected, abs=2e-3)
        atoms.translate([0, 1.5, 0])


def test_an_export_of_a_relaxation_repeats_its_energy(stores, tmp_path):
    chain(magmoms=[1, -1]).write(tmp_path / "a.xyz")
    (tmp_path / "a.toml").write_text(INPUT)
    assert "integral of |m|" in in_process("relax", tmp_path / "a.toml").stdout
    moments = xr.open_zarr(tmp_path / "a.zarr").local_moments.values
    for name in ("b.traj", "b.extxyz"):
        assert in_process("export", tmp_path / "a.zarr", tmp_path / name).stderr == ""
        atoms = ase.io.read(tmp_path / name)
        assert atoms.get_initial_magnetic_moments() == pytest.approx(moments)
        assert atoms.get_magnetic_moments() == pytest.approx(moments)
    assert run(tmp_path / "b.extxyz").energy == pytest.approx(stores[0].energy, abs=1e-6)


def test_an_export_warns_if_its_format_drops_the_moments(stores, tmp_path):
    warning = in_process("export", path_of(stores[0]), tmp_path / "POSCAR").stderr
    assert "no magnetic moments" in warning


def isolated(atoms, **system):
    method = {"name": "kohn-sham", "cutoff": 10}
    system = {"structure": Atoms(atoms.numbers, atoms.positions), "vacuum": 5.5, **system}
    return stdask.run({"system": system, "method": method, "scf": {"tolerance": 1e-3}})


@pytest.mark.parametrize(
    ("name", "charge", "unpaired"),
    [("N", 0, 3), ("O", 1, 3), ("OH", 0, 1), ("CH3", 1, 0), ("O2", 0, 2), ("H2", 0, 0)],
)
def test_spin_alone_finds_the_ground_state_of_an_isolated_system(name, charge, unpaired):
    result = isolated(molecule(name), spin=True, charge=charge)
    assert result.magnetization == pytest.approx(unpaired, abs=0.01)
