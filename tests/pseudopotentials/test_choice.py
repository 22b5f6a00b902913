"""Which potential each element gets, and which functional."""

import hashlib
import shutil
import tomllib

import pytest
import xarray as xr
from ase.build import bulk
from command import in_process as command
from pseudopotential_files import Ion, NonlocalIon

import stdask
from stdask.errors import InputError, StdaskWarning
from stdask.input.input_file import load_settings
from stdask.input.pseudopotentials import BEFORE_ERRATUM
from stdask.input.settings import SystemSettings
from stdask.input.tables import validate
from stdask.pseudopotentials import spms
from stdask.pseudopotentials.builtin import builtin_species
from stdask.scaling.inputs import as_toml
from stdask.setup.ions import check_functional, default_xc, load_species
from stdask.setup.physics import physics
from stdask.setup.resolve import resolve


def system(**keys):
    return load_settings({"system": {"structure": bulk("Al"), **keys}}).system


def sources(symbols, has_orbitals, **keys):
    return [species.source for species in load_species(system(**keys), symbols, has_orbitals)]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "Al.upf").write_text(Ion().upf2())
    return tmp_path


def test_the_default_table_depends_on_the_method(folder):
    assert sources(["Al"], False) == sources(["Al"], True, pseudopotentials="Builtin")
    assert sources(["Al"], False)[0].startswith("built-in")
    assert sources(["Al"], True) == sources(["Al"], True, pseudopotentials="SPMS")
    keys = {"pseudopotentials": {"Al": folder / "Al.upf"}, "gaussian_nuclei": {"O": 0.3}}
    given, default, nucleus = sources(["Al", "H", "O"], True, **keys)
    assert (given, default[:4], nucleus[:8]) == (str(folder / "Al.upf"), "SPMS", "Gaussian")


@pytest.mark.parametrize(
    "name", ["Si.upf", "si.lda.UPF", "Si_ONCV_PBE-1.2.upf", "Si-sp.psp8", "14_Si_4_pbe.psp8"]
)
def test_a_folder_is_searched_by_the_usual_names(folder, name):
    (folder / name).write_text(Ion("Si", 4).upf2())
    for other in ("S.upf", "Si.djrepo", "silver.upf", "._Si.upf"):
        (folder / other).touch()
    assert sources(["Si"], False, pseudopotentials=folder) == [str(folder / name)]


def test_refusals_say_what_to_do(folder):
    (folder / "al_2.psp8").write_text(NonlocalIon().psp8())
    two_lines = '\n\\[method\\]\nname = "kohn-sham"$'
    for symbol, has_orbitals, given, cause in [
        ("Fe", False, {}, f"Fe has no potential[^{{]*\n{two_lines[:-1]}(?s:.*)gaussian_nuclei"),
        ("Si", False, "spms", f"nonlocal projectors.*BLPS.*\n{two_lines}"),
        ("Al", False, {"Al": folder / "al_2.psp8"}, "pseudopotentials.Al: .*nonlocal projectors"),
        ("Fe", True, "builtin", 'pseudopotentials = "spms"'),
        ("Ce", True, {}, "but not Ce"),
        ("Al", True, folder, "several files for Al: Al.upf, al_2.psp8"),
        ("Si", True, folder, "no file for Si"),
        ("Al", True, folder / "Al.upf", "is a file; name its element"),
        ("Al", True, "smps", "did you mean 'spms'"),
        ("Al", True, {"Al": 3}, "system.pseudopotentials.Al: must be the path"),
        ("Al", True, {"Al": BEFORE_ERRATUM}, "system.pseudopotentials.Al: must be the path"),
    ]:
        with pytest.raises(InputError, match=cause):
            sources([symbol], has_orbitals, pseudopotentials=given)


@pytest.fixture(scope="module")
def ions(read):
    """Ions whose files name these functionals."""
    names = ("PZ", "PW", "PBE", "PBESOL", "SCAN", "")
    return [
        read(Ion(symbol, 3).upf2().replace('"PZ"', f'"{name}"'), symbol)
        for symbol, name in zip(("B", "Al", "Ga", "In", "Tl", "Y"), names, strict=True)
    ]


def test_the_default_functional_is_that_of_the_files(ions):
    pz, pw, pbe, _, scan, unnamed = ions
    assert [default_xc(some) for some in ([pw], [pw, pz], [unnamed])] == ["lda-pw", "lda", "lda"]
    assert default_xc([unnamed, pbe]) == "pbe"
    with pytest.raises(InputError, match="B for lda, Ga for pbe"):
        default_xc([pz, pbe])
    with pytest.raises(InputError, match="not known: Tl for SCAN"):
        default_xc([scan])


def test_a_run_with_another_functional_than_the_files_warns(ions):
    pz, pw, pbe, pbesol, _, unnamed = ions
    check_functional([pz, pw, unnamed], "lda_x+lda_c_vwn")
    check_functional([pbe], "gga_c_pbe+gga_x_pbe")
    check_functional([builtin_species("Al")], "none")
    mismatches = [(pz, "pbe"), (pbesol, "pbe"), (pbe, "lda"), (pz, "exchange")]
    for species, xc in [*mismatches, (builtin_species("Al"), "pbe")]:
        with pytest.warns(StdaskWarning, match="was made for the functional"):
            check_functional([species], xc)


def test_settings_survive_toml(folder):
    bulk("Al").write(folder / "al.xyz")
    for given in ("builtin", folder, {"Al": folder / "Al.upf", "Na": BEFORE_ERRATUM}):
        tables = {"system": {"structure": folder / "al.xyz", "pseudopotentials": given}}
        setup = resolve(load_settings(tables))
        assert load_settings(tomllib.loads(as_toml(setup))).system == setup.settings.system
    checksum = "sha256:" + hashlib.sha256((folder / "Al.upf").read_bytes()).hexdigest()
    assert physics(setup)["system.pseudopotentials.Al"] == checksum
    assert setup.checksums[str(folder / "Al.upf")] == checksum


def test_the_species_of_a_result_are_held_to_its_checksums(folder):
    settings = system(pseudopotentials={"Al": folder / "Al.upf"})
    checksums = {ion.source: ion.checksum for ion in load_species(settings, ["Al", "H"], True)}
    assert load_species(settings, ["Al", "H"], True, checksums)[1].source.startswith(spms.CREDIT)
    (folder / "Al.upf").write_text(Ion(barrier=3).upf2())
    with pytest.raises(InputError, match=r"Al\.upf: has changed"):
        load_species(settings, ["Al"], True, checksums)


@pytest.mark.parametrize("stored", ["before-erratum", BEFORE_ERRATUM])
def test_the_stored_settings_of_a_result_give_the_old_sodium(stored):
    settings = validate(SystemSettings, {"structure": "Na", "pseudopotentials": {"Na": stored}})
    (species,) = load_species(settings, ["Na"], False, {})
    assert ("before its erratum" in species.source, species.checksum) == (True, None)


def test_what_began_with_the_old_sodium_continues_with_it(reference, tmp_path):
    shutil.unpack_archive(reference / "format-1-sodium.zip", tmp_path)
    source, old = tmp_path / "na.toml", xr.open_zarr(tmp_path / "converged.zarr")
    for name in ("stopped.zarr", "converged.zarr"):
        with pytest.warns(StdaskWarning, match="before its erratum"):
            resumed = stdask.run(source, tmp_path / name, resume=True)
        assert resumed.energy == pytest.approx(old.energy, abs=1e-6)
        assert resumed.physics == old.physics
    assert "erratum" in command("scale", source, "--repeat", 1, "--threads", 1).stderr

    new = stdask.run(source, tmp_path / "new.zarr")
    assert 1e-5 < abs(new.energy - old.energy) < 1e-3
    assert stdask.run(source, tmp_path / "new.zarr", resume=True).energy == new.energy
    for result in (old, new):
        (species,) = load_species(system(), ["Na"], False, result.checksums)
        assert ("before" in species.source) == (result is old)
