"""The shipped bases, basis files, and fitting one on first use."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from ase.build import bulk
from command import in_process
from systems import rattled
from tables import EV_PER_ANGSTROM, MEV

import stdask
from stdask.bases import library
from stdask.bases.files import as_text, check_orthonormal, from_document
from stdask.bases.outline import outline
from stdask.errors import InputError
from stdask.input.basis import SIZES
from stdask.input.input_file import load_settings
from stdask.pseudopotentials import spms
from stdask.pseudopotentials.formats import read_pseudopotential
from stdask.setup.resolve import resolve
from stdask.solvers.kohn_sham.fitting import fit, systems


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("STDASK_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "bases"


def resolved(basis, atoms=None, **method):
    system = {"structure": atoms or bulk("Si")}
    return resolve(
        load_settings({"system": system, "method": {"name": "kohn-sham", "basis": basis, **method}})
    )


def test_every_default_element_has_every_size_for_its_own_file():
    for symbol, path in spms.files().items():
        checksum = "sha256:" + hashlib.sha256(path.read_bytes()).hexdigest()
        bases = [library.shipped(size)[symbol] for size in SIZES]
        assert {basis.pseudopotential for basis in bases} == {checksum}
        errors = [np.mean(list(basis.errors.values())) for basis in bases]
        assert -1e-4 < errors[2] < errors[0] < 0.01, symbol


@pytest.mark.parametrize(
    ("symbol", "shells"),
    [
        ("H", "2s1p"),
        ("O", "2s2p1d"),
        ("Na", "3s3p2d"),
        ("Cl", "2s2p1d1f"),
        ("Cs", "3s2p2d1f"),
        ("Cu", "3s2p2d"),
        ("Ge", "2s2p2d1f"),
        ("Pt", "3s2p2d1f"),
    ],
)
def test_a_semicore_shell_gets_one_more_function_and_the_table_follows_the_recipe(symbol, shells):
    species = read_pseudopotential(spms.files()[symbol], symbol)
    assert outline(species, "dzp").formula == shells
    for size in SIZES:
        pairs = zip(outline(species, size).shells, library.find(species, size).shells, strict=True)
        assert all(
            (a.radius, len(a.coefficients)) == (b.radius, len(b.coefficients)) for a, b in pairs
        )
        check_orthonormal(library.find(species, size))


def test_no_oxide_of_the_fourth_period_lies_far_above_plane_waves():
    for symbol in ("Ge", "As", "Se", "Br"):
        assert MEV * max(library.shipped("dzp")[symbol].errors.values()) < 80


def test_the_forces_of_a_salt_with_a_short_bond_are_those_of_plane_waves():
    atoms = bulk("NaCl", "rocksalt", 5.64)
    atoms.rattle(0.2, seed=3)
    system = {"structure": atoms, "spin": False}
    method = {"name": "kohn-sham", "kpoints": [2, 2, 2], "smearing": 0.01}
    found, exact = (
        stdask.run({"system": system, "method": method | {"basis": basis}}).forces.values
        for basis in ("dzp", "plane-waves")
    )
    assert EV_PER_ANGSTROM * np.abs(found - exact).max() < 0.04


def test_the_shells_of_the_first_release_are_kept_for_its_checkpoints():
    released = json.loads((library.SHIPPED.parent / "storage/released_bases.json").read_text())
    assert from_document(released["dzp"])["Br"].formula == "2s2p1d"
    for size, document in released.items():
        for symbol, basis in from_document(document).items():
            check_orthonormal(basis)
            assert basis.pseudopotential == library.shipped(size)[symbol].pseudopotential


def test_a_cached_basis_of_the_first_recipe_is_not_taken(cache):
    species = replace(read_pseudopotential(spms.files()["Si"], "Si"), checksum="sha256:5678")
    cache.mkdir(parents=True)
    basis = replace(library.shipped("dzp")["Si"], pseudopotential=species.checksum)
    (cache / "Si-dzp-5678-1.json").write_text(as_text([basis]))
    assert library.find(species, "dzp") is None


@pytest.mark.parametrize(
    ("basis", "keys", "message"),
    [
        ("dzpp", {}, "did you mean 'dzp'"),
        (3, {}, "must be one of plane-waves, dzp"),
        ({"Si": "plane-waves"}, {}, "must be one of dzp"),
        ({"C": "dzp"}, {}, "has none for Si"),
        ("absent.json", {}, "absent.json: no such file"),
        ("dzp", {"fragment": 2}, "method.fragment: atomic orbitals need 4 bohr or more"),
        ("dzp", {"name": "st5"}, 'basis is for the method "kohn-sham" only'),
    ],
)
def test_bad_choices(basis, keys, message):
    with pytest.raises(InputError, match=message):
        resolved(basis, **keys)


def test_too_many_functions_are_cut_and_refused_in_a_whole_cell():
    atoms = bulk("Si", cubic=True).repeat(8)
    assert min(resolved("dzp", atoms).method.counts) > 1
    with pytest.raises(InputError, match="over the limit"):
        resolved("dzp", atoms, fragment="inf")


def test_a_model_has_no_atoms_to_put_orbitals_on():
    system, method = {"cell": [8, 8, 8], "particles": 2}, {"name": "kohn-sham", "basis": "dzp"}
    with pytest.raises(InputError, match="need atoms"):
        stdask.run({"system": system | {"boundary": "periodic"}, "method": method})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("sha256:", "sha256:0"), "another pseudopotential of Si"),
        (lambda text: text.replace('"Si"', '"Ge"'), "is for Ge, but not for Si"),
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "upgrade stdask"),
        (lambda text: text.replace('"l": 2', '"l": 4'), "shells.4.l"),
        (
            lambda text: text.replace('"coefficients": [', '"coefficients": [0.5, ', 1),
            "orthonormal",
        ),
        (lambda text: text.replace('"coefficients": [', '"coefficients": [NaN, ', 1), "finite"),
        (lambda text: "[]", "is not a basis file"),
    ],
)
def test_bad_files(tmp_path, change, message):
    (file := tmp_path / "si.json").write_text(text := as_text([library.shipped("dzp")["Si"]]))
    assert resolved(file).method.bases[0].formula == "2s2p1d"
    file.write_text(change(text))
    with pytest.raises(InputError, match=message):
        resolved(file)


def test_the_command_gives_a_shipped_basis_at_once(tmp_path):
    arguments = ("basis", spms.files()["Si"], "--size", "tzdp", "-o", tmp_path / "si.json")
    assert "meV/atom in Si bcc" in in_process(*arguments).stdout
    assert resolved({"Si": tmp_path / "si.json"}).method.bases[0].formula == "3s3p2d"
    assert "--overwrite" in in_process(*arguments, status=2).stderr
    assert "names no element" in in_process("basis", __file__, status=2).stderr


def test_a_basis_is_fitted_on_first_use_and_then_kept(tmp_path, cache, monkeypatch):
    """For the built-in aluminium, which has no projectors, on the cheapest of its systems."""
    few = [
        case for case in systems.systems_for("Al") if case.name.endswith(("fcc", "bcc", "layer"))
    ]
    monkeypatch.setattr(fit, "systems_for", lambda _: few)
    rattled(bulk("Al").repeat((2, 1, 1))).write(tmp_path / "al.xyz")
    text = '[system]\nstructure = "al.xyz"\npseudopotentials = "builtin"\n'
    text += '[method]\nname = "kohn-sham"\nkpoints = [1, 3, 3]\n'
    (file := tmp_path / "al.toml").write_text(text)
    reference = stdask.run(file)
    file.write_text(f'{text}basis = "dzp"\n')

    assert "to be fitted on first use" in in_process("plan", file).stdout and not cache.exists()
    assert "fitting the dzp basis of Al" in in_process("run", file).stdout
    result, [kept] = xr.open_zarr(file.with_suffix(".zarr")), cache.iterdir()
    assert result.attrs["basis"] == json.loads(kept.read_text())
    [stated] = result.attrs["basis"]["elements"]["Al"]["errors"].values()
    error = (result.energy - reference.energy) / 2
    assert 0 < error * MEV < 60 and error == pytest.approx(stated, rel=1)
    assert stdask.check(result).energy == pytest.approx(reference.energy, abs=0.5 * 2 * error)

    library._fitted_here.clear()
    assert resolve(load_settings(file)).method.bases[0].is_fitted
    kept.write_text(kept.read_text()[:-30])
    assert not resolve(load_settings(file)).method.bases[0].is_fitted


def test_jobs_that_race_leave_one_whole_file(cache):
    species = replace(read_pseudopotential(spms.files()["Si"], "Si"), checksum="sha256:1234")
    basis = replace(library.shipped("dzp")["Si"], pseudopotential=species.checksum)
    with ThreadPoolExecutor(8) as pool:
        [path] = set(pool.map(library.keep, [basis] * 32))
    library._fitted_here.clear()
    assert list(cache.iterdir()) == [path]
    assert as_text([library.find(species, "dzp")]) == as_text([basis])
