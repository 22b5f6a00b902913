"""Levels, gaps, bands and densities of states, beside pw.x and closed forms."""

import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import PropertyNotImplementedError, PropertyNotPresent
from ase.dft import DOS
from ase.dft.bandgap import bandgap
from ase.spectrum.band_structure import calculate_band_structure
from ase.units import Hartree
from command import in_process
from command import stdask as command
from hypothesis import given
from hypothesis import strategies as st
from level_cases import CRYSTALS, dos_distance, largest_error
from scipy.special import mathieu_a, mathieu_b
from systems import STORED, aluminium, kohn_sham, rattled

import stdask
from stdask.errors import RunError
from stdask.orbitals.dos import LevelWindow
from stdask.orbitals.occupations import Smearing
from stdask.solvers.kohn_sham.plane_waves.solver import PlaneWaveSolver

SILICON = {"name": "kohn-sham", "cutoff": 7, "kpoints": [3, 3, 3], "smearing": 0.01}
ALONG_PATH = ("--path", "l-Γ-X|KG", "--points", 12)


def below_mu(result, variable="dos"):
    return result[variable].sel(level=slice(None, result.mu)).integrate("level").sum("spin")


@pytest.fixture(scope="module")
def silicon(tmp_path_factory):
    path = tmp_path_factory.mktemp("silicon") / "si.zarr"
    stdask.run({"system": {"structure": bulk("Si")}, "method": SILICON}, path)
    return path


@pytest.fixture(scope="module", params=CRYSTALS)
def crystal(request):
    if request.param != "Si":
        request.getfixturevalue("shared")
    return request.param, stdask.run(CRYSTALS[request.param])


def test_levels_are_those_of_pw_x_on_the_mesh_and_along_a_path(crystal):
    name, result = crystal
    peer = np.load(STORED / f"{name}-levels.npz")
    assert result.kpoints.values == pytest.approx(peer["mesh"])
    assert largest_error(result, peer["on_mesh"]) < 5
    assert largest_error(stdask.bands(result, peer["path"][::7]), peer["on_path"][:, ::7]) < 5
    assert (result.band_gap == 0) == (name in ("Cu", "Fe"))


def test_occupations_and_densities_of_states_count_the_electrons(crystal):
    name, result = crystal
    by_spin = (result.occupations * result.kpoint_weights).sum(["kpoint", "band"]).values
    assert by_spin.sum() == pytest.approx(result.particles, abs=1e-6)
    assert float(below_mu(result)) == pytest.approx(result.particles, abs=1e-3)
    assert result.pdos.sum(["element", "l"]).values == pytest.approx(result.dos.values, abs=1e-9)
    if name == "Fe":
        assert by_spin[0] - by_spin[1] == pytest.approx(result.magnetization, abs=1e-3)
    if name == "Cu":  # 3s² 3p⁶ 3d¹⁰ 4s¹
        assert below_mu(result, "pdos").values[0] == pytest.approx([2.5, 6.5, 10, 0], abs=0.5)


@given(
    st.sampled_from(["gaussian", "fermi-dirac"]),
    st.lists(st.floats(-0.5, 0.1), min_size=1, max_size=20),
)
def test_the_integral_up_to_mu_counts_the_occupations(kind, energies):
    line, energies = Smearing(0.01, kind), np.array(energies)
    axis = LevelWindow(0.0, 0.2, line).axis(energies.min(), 0.3)
    dos = axis.density_of_states([(0, energies, np.ones(len(energies)))], 1, [])
    below = dos.levels <= 0
    found = np.trapezoid(dos.total[0, below], dos.levels[below])
    assert found == pytest.approx(line.occupation(energies).sum(), abs=5e-4 * len(energies))


def test_an_optical_lattice_has_mathieu_s_bands():
    lattice = {"depth": 3, "period": np.pi}
    system = {"cell": [np.pi], "lattice": lattice, "particles": 2}
    method = {"name": "kohn-sham", "kpoints": [5]}
    result = stdask.run({"system": system, "method": method, "grid": {"shape": [48]}})
    q = lattice["depth"] / 2
    edges = [[mathieu_a(0, q), mathieu_b(2, q)], [mathieu_b(1, q), mathieu_a(1, q)]]
    edges = np.array(edges) / 2 + q
    bands = stdask.bands(result, bands=2)
    assert bands.path == "GX" and bands.eigenvalues[0, [0, -1]].values == pytest.approx(edges, 1e-5)
    assert bands.band_gap == bands.direct_gap == pytest.approx(edges[1, 1] - edges[1, 0], 1e-5)
    assert result.band_gap == pytest.approx(bands.band_gap, 1e-5) and "pdos" not in result


@pytest.mark.parametrize(("particles", "gap"), [(6, 1), (4, 0)])
def test_an_oscillator_has_a_gap_only_above_a_closed_shell(particles, gap):
    system = {"cell": [12, 12], "harmonic": {"frequency": 1}, "particles": particles}
    result = stdask.run({"system": system, "method": {"name": "kohn-sham"}})
    assert result.band_gap == pytest.approx(gap, abs=1e-4)
    assert result.eigenvalues.values[0, 0, :4] == pytest.approx([1, 2, 2, 3], abs=1e-4)


@pytest.mark.parametrize(
    "tables",
    [
        {"system": {"structure": bulk("Si")}, "method": SILICON | {"kpoints": [2, 2, 2]}},
        kohn_sham(bulk("Al"), "spms", 7, 3, "pbe", 0.02, spin=True, magnetization=0.4),
    ],
    ids=["offsets", "two-mus"],
)
def test_atomic_orbitals_have_nearly_the_levels_of_plane_waves(tables):
    tables = tables | {"method": tables["method"] | {"cutoff": 12}}
    exact = stdask.run(tables)
    result = stdask.run(tables | {"method": tables["method"] | {"basis": "tzdpf"}})
    assert result.band_gap == pytest.approx(exact.band_gap, abs=0.05 / Hartree)
    assert dos_distance(result, exact, variable="pdos") < 0.05
    for run in (exact, result):
        again = stdask.bands(run, run.kpoints[:3], bands=run.sizes["band"])
        assert again.eigenvalues.values == pytest.approx(run.eigenvalues.values[:, :3], abs=3e-5)


def test_silicon_s_gap_is_indirect(silicon):
    result = xr.open_zarr(silicon)
    assert not set(result.variables) & set(result.attrs)
    printed = in_process("info", silicon).stdout
    assert f"{result.band_gap * Hartree:.3f} eV, indirect on and between its 3 x 3 x 3" in printed


def test_silicon_s_valence_band_goes_from_s_to_p(silicon):
    result = xr.open_zarr(silicon)
    by_l = result.pdos.sel(element="Si").isel(spin=0)
    ends = [float(result.eigenvalues.min()), result.valence_edge]
    bottom, top = (by_l.sel(level=end, method="nearest").values for end in ends)
    assert bottom[0] > 0.999 * bottom.sum()  # Γ1 has no p or d
    assert top.argmax() == 1 and top[0] < 0.001 * top.sum()  # and Γ25' no s


@pytest.fixture(scope="module")
def silicon_bands(silicon):
    assert "indirect over the path" in in_process("bands", silicon, *ALONG_PATH).stdout
    return silicon.with_name("si-bands.zarr")


def test_bands_are_the_same_on_mpi_ranks(silicon, silicon_bands, tmp_path):
    command("bands", silicon, *ALONG_PATH, "-o", tmp_path / "ranks.zarr", ranks=4)
    bands, on_ranks = xr.open_zarr(silicon_bands), xr.open_zarr(tmp_path / "ranks.zarr")
    assert on_ranks.eigenvalues.values == pytest.approx(bands.eigenvalues.values, abs=2e-5)


def test_the_command_follows_its_path(silicon, silicon_bands):
    bands = xr.open_zarr(silicon_bands)
    special = bulk("Si").cell.bandpath().special_points
    assert [name for _, name in bands.labels] == [*"LGXKG"]
    for index, name in bands.labels:
        assert bands.kpoints.values[index] == pytest.approx(special[name])
    to_x = np.diff(bands.distance.values[[index for index, _ in bands.labels]])[1:3]
    assert to_x == pytest.approx([2 * np.pi / 10.2612, 0], abs=1e-4)
    assert bands.band_gap == pytest.approx(xr.open_zarr(silicon).band_gap, abs=1e-4)


def test_bands_and_the_dos_are_drawn_with_their_shares_by_l(silicon, silicon_bands, tmp_path):
    for store, flags in ((silicon_bands, []), (silicon, ["--kind", "dos", "--broaden", 0.3])):
        in_process("plot", store, *flags, "--window", "-13,4", "-o", tmp_path / "picture.svg")
        assert "Si p" in (tmp_path / "picture.svg").read_text()


def test_a_store_of_bands_and_a_result_never_stand_in_for_each_other(silicon, silicon_bands):
    arguments = ("bands", silicon, *ALONG_PATH, "-o")
    assert "--overwrite" in in_process(*arguments, silicon_bands, status=2).stderr
    assert "holds no bands" in in_process(*arguments, silicon, "--overwrite", status=2).stderr
    assert "give the result" in in_process("info", silicon_bands, status=2).stderr


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"path": "GQ"}, "this face-centred cubic lattice has G, K, L, U, W, X"),
        ({"path": "G"}, "from one special point to another"),
        ({"kpoints": [[0, 0]]}, "needs 3 numbers"),
        ({"kpoints": [[0, np.nan, 0]]}, "reciprocal vectors"),
        ({"kpoints": [[0, 0, 0]], "path": "GX"}, "not both"),
        ({"bands": 2.5}, "whole number"),
        ({"bands": 10**6}, "the basis holds only"),
    ],
)
def test_bad_arguments_are_refused(silicon, keys, cause):
    with pytest.raises(stdask.InputError, match=cause):
        stdask.bands(silicon, **keys)


def test_a_denser_mesh_gives_the_density_of_states_of_a_run_on_it(tmp_path):
    coarse, fine = (kohn_sham(bulk("Al"), "builtin", 5, count) for count in (5, 13))
    result = stdask.run(coarse, tmp_path / "al.zarr")
    in_process("dos", tmp_path / "al.zarr", "--kpoints", "13,13,13")
    refined, exact = xr.open_zarr(tmp_path / "al-dos.zarr"), stdask.run(fine)
    assert dos_distance(refined, exact, variable="pdos") < 0.01 < 0.1 < dos_distance(result, exact)
    assert "al-dos.png" in in_process("plot", tmp_path / "al-dos.zarr").stdout


@pytest.mark.parametrize("basis", ["plane-waves", "dzp"])
def test_twists_take_the_ripples_out_of_a_metal_s_boxes(basis, tmp_path):
    def run(atoms, kpoints, fragment, *output):
        method = {"name": "kohn-sham", "basis": basis, "cutoff": 4, "kpoints": kpoints}
        tables = {"system": {"structure": atoms}, "method": method | {"fragment": fragment}}
        return stdask.run(tables | {"scf": {"tolerance": 1e-3}}, *output)

    cell, path = Atoms("Al", cell=[2.6, 2.7, 2.5], pbc=True), tmp_path / "rod.zarr"
    cut = run(cell.repeat((8, 1, 1)), [1, 3, 3], [10, "inf", "inf"], path)
    whole = run(cell, [60, 3, 3], "inf")
    in_process("dos", path)
    refined = xr.open_zarr(tmp_path / "rod-dos.zarr")
    assert dos_distance(refined, whole, variable="pdos") < 0.05 < dos_distance(cut, whole)
    assert "Ripples" in in_process("plot", path, "--kind", "dos").stdout
    assert "a is cut" in in_process("dos", path, "--kpoints", "2,2,2", status=2).stderr


def test_a_loop_that_stops_early_has_all_its_electrons_in_levels_of_its_potential():
    tables = kohn_sham(rattled(aluminium((2, 2, 1))), "builtin", 5, 1)
    result = stdask.run(tables | {"scf": {"energy_tolerance": "1 meV"}})
    exact = stdask.bands(result, [[0, 0, 0]], bands=result.sizes["band"]).eigenvalues.values
    assert result.residual > 1e-4 and float(result.occupations.sum()) == pytest.approx(48, abs=1e-5)
    assert result.eigenvalues.values == pytest.approx(exact, abs=5e-3 / Hartree)


def test_a_method_without_orbitals_has_no_levels(tmp_path):
    result = stdask.run({"system": {"structure": bulk("Al")}}, path := tmp_path / "al.zarr")
    assert "dos" not in result and "band_gap" not in result.attrs
    for name, *flags in (["bands"], ["dos"], ["orbitals"], ["plot", "--kind", "dos"]):
        assert "has no orbitals" in in_process(name, path, *flags, status=2).stderr


def test_a_result_outlives_a_failure_of_its_levels(monkeypatch):
    def fail(*_):
        raise RunError("no luck")

    monkeypatch.setattr(PlaneWaveSolver, "electronic_structure", fail)
    with pytest.warns(stdask.StdaskWarning, match="has no levels: no luck"):
        result = stdask.run(kohn_sham(bulk("Al"), "builtin", 4, 3))
    assert result.converged and "forces" in result and "no luck" in result.warnings[0]


@pytest.fixture(scope="module")
def solved_atoms():
    atoms = bulk("Si")
    atoms.calc = stdask.Calculator(method=SILICON)
    with pytest.raises(PropertyNotPresent):
        atoms.calc.get_eigenvalues()
    atoms.get_potential_energy()
    return atoms


def test_the_calculator_serves_ase_s_band_structure_and_gap(solved_atoms, silicon):
    atoms, result = solved_atoms, xr.open_zarr(silicon)
    structure = calculate_band_structure(atoms, path := atoms.cell.bandpath("GX", npoints=3))
    expected = stdask.bands(result, path.kpts).eigenvalues.values * Hartree
    assert structure.energies == pytest.approx(expected, abs=2e-3)
    on_mesh = float(result.eigenvalues[..., 4].min() - result.eigenvalues[..., 3].max())
    assert bandgap(atoms.calc)[0] == pytest.approx(on_mesh * Hartree, abs=2e-3)


def test_the_calculator_serves_ase_s_densities_of_states(solved_atoms, silicon):
    atoms, result = solved_atoms, xr.open_zarr(silicon)
    dos = DOS(atoms.calc, width=0.01 * Hartree, window=(-13, 4))
    stored = result.dos[0].interp(level=result.mu + dos.get_energies() / Hartree) / Hartree
    assert dos.get_dos() == pytest.approx(stored.fillna(0).values, abs=0.01)
    tetrahedra = DOS(atoms.calc, width=0, window=(-14, 0), npts=2000)
    assert np.trapezoid(tetrahedra.get_dos(), tetrahedra.energies) == pytest.approx(8, abs=0.3)
    mapped = np.bincount(atoms.calc.get_bz_to_ibz_map()) / 27
    assert mapped == pytest.approx(atoms.calc.get_k_point_weights())


def test_a_calculator_without_orbitals_has_no_gap():
    atoms = bulk("Si")
    atoms.calc = stdask.Calculator(system={"gaussian_nuclei": {"Si": 1.5}}, method={"name": "tf"})
    atoms.get_potential_energy()
    with pytest.raises(PropertyNotImplementedError, match="no orbitals"):
        bandgap(atoms.calc)


@pytest.mark.parametrize("basis", ["plane-waves", "dzp"])
def test_a_molecule_has_a_gap_but_no_bands(basis):
    atoms = Atoms("H2", molecule("H2").positions)
    method = {"name": "kohn-sham", "cutoff": 8, "basis": basis}
    result = stdask.run({"system": {"structure": atoms, "vacuum": 6.5}, "method": method})
    homo, lumo = result.eigenvalues.values[0, 0, :2]
    assert result.band_gap == pytest.approx(lumo - homo)
    assert homo * Hartree == pytest.approx(-10.3, abs=0.4)  # PBE's
    with pytest.raises(stdask.InputError, match="isolated system has no bands"):
        stdask.bands(result)
