"""Self-consistent results beside those of a plane-wave prototype and of DFTpy."""

import json
from itertools import product

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree
from cases import aluminium, charge, distance
from pseudopotential_files import Ion
from scipy.special import erfc

import stdask


def recpot_files(shared, symbols):
    return {symbol: shared / f"pseudopotentials/{symbol.lower()}.lda.recpot" for symbol in symbols}


def exact_run(system, name, case):
    """An untruncated run, on the grid and with the smearing of a reference case."""
    method = {"name": name, "smearing": case["smearing"], "halo": "inf"}
    return stdask.run({"system": system, "grid": {"shape": case["shape"]}, "method": method})


def hartree_energy(result):
    """(Ω/2) Σ 4π |n(q)|²/q², over q ≠ 0."""
    density, cell = result.density.values, np.array(result.cell)
    indices = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in density.shape), indexing="ij")
    q = 2 * np.pi * np.stack(indices, axis=-1).reshape(-1, 3)[1:] @ np.linalg.inv(cell).T
    amplitudes = np.fft.fftn(density, norm="forward").ravel()[1:]
    return 2 * np.pi * abs(np.linalg.det(cell)) * np.sum(abs(amplitudes) ** 2 / (q**2).sum(axis=1))


def thomas_fermi_free_energy(result, case):
    """T − σS of local plane waves, where S = exp(−x²)/(2√π) for a state at x = (e − μ)/σ."""
    k, step = np.linspace(0, 3, 300, retstep=True)
    x = (k**2 / 2 + result.potential.values.reshape(-1, 1) - result.mu) / case["smearing"]
    per_state = k**2 / 4 * erfc(x) - case["smearing"] * np.exp(-(x**2)) / (2 * np.sqrt(np.pi))
    return abs(np.linalg.det(result.cell)) * np.mean(per_state @ k**2) * step / np.pi**2


@pytest.fixture(scope="module", params=["tf", "st3p", "st5"])
def built_in(reference, request):
    """A method, the reference values for built-in aluminium, and the method's result."""
    case = json.loads((reference / "al4-builtin.json").read_text())
    system = {"structure": reference / case["structure"]}
    return request.param, case, exact_run(system, request.param, case)


def test_built_in_aluminium_meets_the_reference(built_in):
    method, case, result = built_in
    assert result.energy == pytest.approx(case["energy"][method], abs=4 * 5e-4)
    assert result.mu == pytest.approx(case["mu"][method], abs=1e-3)
    extremes = [result.density[0, 0, 0], result.density.max()]
    expected = [case["density_at_origin"][method], case["density_max"][method]]
    assert np.array(extremes) == pytest.approx(expected, abs=3e-3 * expected[1])


def test_the_charge_and_the_energy_s_parts_are_those_of_the_stored_fields(built_in):
    method, case, result = built_in
    assert charge(result) == pytest.approx(12, rel=1e-5)
    parts = result.energy_parts
    assert parts["hartree"] == pytest.approx(hartree_energy(result), abs=4 * 1e-5)
    if method == "tf":
        assert parts["kinetic"] == pytest.approx(thomas_fermi_free_energy(result, case), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "method"),
    [*product(["al4"], ["tf", "st3p", "st5", "st7"]), *product(["si2"], ["st3p", "st5"])],
)
def test_crystals(reference, shared, name, method):
    [case] = [c for c in json.loads((reference / "crystals.json").read_text()) if c["name"] == name]
    files = recpot_files(shared, case["elements"])
    system = {"structure": reference / f"{name}.xyz", "pseudopotentials": files}
    result = exact_run(system, method, case)
    factor = 10 if method == "st7" else 1
    assert result.energy == pytest.approx(case["energy"][method], abs=factor * 5e-4 * case["atoms"])
    assert result.mu == pytest.approx(case["mu"][method], abs=factor * 1e-3)
    assert distance(result, np.load(reference / f"{name}.npz")[method]) < factor * 3e-3


def test_all_electron_water(reference):
    case = json.loads((reference / "water.json").read_text())
    system = {"structure": reference / case["structure"], "vacuum": 6.8}
    result = stdask.run(
        {
            "system": system | {"gaussian_nuclei": case["gaussian_nuclei"]},
            "grid": {"spacing": 0.25},  # a third of the time of the reference's own
            "method": {"smearing": case["smearing"], "halo": 12},
            "scf": {"tolerance": 2e-3},
        }
    )
    squared = float((result.density**2).mean()) * np.linalg.det(result.cell)
    assert result.energy == pytest.approx(case["energy"]["st5"], abs=5e-3)
    assert result.mu == pytest.approx(case["mu"]["st5"], abs=3e-3)
    assert squared == pytest.approx(case["integral_of_density_squared"]["st5"], rel=5e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:dftpy")
def test_the_thomas_fermi_energy_is_that_of_dftpy(tmp_path):
    from dftpy.field import DirectField
    from dftpy.functional import Functional, LocalPseudo, TotalFunctional
    from dftpy.grid import DirectGrid
    from dftpy.ions import Ions
    from dftpy.optimization import Optimization

    atoms, shape, file = aluminium(rattle=0.1), [24] * 3, tmp_path / "al.recpot"
    file.write_text(Ion(width=0.9, barrier=2.0).recpot(step=0.002))
    ions = Ions.from_ase(atoms)
    grid = DirectGrid(ions.cell, shape)
    functional = TotalFunctional(
        PSEUDO=LocalPseudo(grid=grid, ions=ions, PP_list={"Al": str(file)}),
        KE=Functional(type="KEDF", name="TF"),
        XC=Functional(type="XC", name="LDA"),
        HARTREE=Functional(type="HARTREE"),
    )
    uniform = DirectField(grid, data=np.full(shape, 12 / grid.volume))
    optimizer = Optimization("CG-HS", {"econv": 1e-8}, functional)
    expected = functional.Energy(optimizer.optimize_rho(guess_rho=uniform))

    system = {"structure": atoms, "pseudopotentials": {"Al": file}}
    result = stdask.run({"system": system, "grid": {"shape": shape}, "method": {"name": "tf"}})
    assert result.energy == pytest.approx(expected, abs=4 * 0.010 / Hartree)


@pytest.mark.filterwarnings("ignore:.*was made for the functional")
@pytest.mark.parametrize(
    "files", [("al.lda.recpot", "al.lda.upf", "al.lda.lps"), ("al.gga.recpot", "al.gga.psp")]
)
def test_one_potential_in_several_formats_gives_one_energy(shared, files):
    potentials = ({"Al": shared / "pseudopotentials" / name} for name in files)
    systems = ({"structure": aluminium(), "pseudopotentials": given} for given in potentials)
    assert np.ptp([stdask.run({"system": system}).energy for system in systems]) < 4 * 2e-4


def test_one_crystal_in_several_formats_gives_one_energy(tmp_path):
    energies = []
    for name in ("al.cif", "POSCAR", "al.extxyz"):
        aluminium().write(tmp_path / name)
        energies.append(stdask.run({"system": {"structure": tmp_path / name}}).energy)
    assert np.ptp(energies) < 4e-6


@pytest.mark.filterwarnings("ignore:.*was made for the functional")
def test_every_shared_potential_runs(shared):
    folder = shared / "pseudopotentials"
    files = [file for file in folder.iterdir() if file.is_file() and "LICENSE" not in file.name]
    for file in files:
        symbol = file.name[:2].capitalize()
        crystal = bulk(symbol, "fcc", a=4.2, cubic=True)
        system = {"structure": crystal, "pseudopotentials": {symbol: file}}
        assert stdask.run({"system": system}).converged, file
    assert len(files) >= 13


@pytest.mark.filterwarnings("ignore:.*was made for the functional")
@pytest.mark.parametrize("name", ["GaAs.cif", "GaAs.xyz", "fcc.vasp"])
def test_every_shared_structure_runs(shared, name):
    potentials = recpot_files(shared, ["Ga", "As"])
    system = {"structure": shared / "structures" / name, "pseudopotentials": potentials}
    assert stdask.run({"system": system}).converged
