import json
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import physical_constants

from stdask.errors import InputError
from stdask.input.input_file import load_settings, validate_method
from stdask.input.limits import check_grid_size
from stdask.input.settings import Settings

ANGSTROM = 1e-10 / physical_constants["Bohr radius"][0]
EV = 1 / physical_constants["Hartree energy in eV"][0]
KELVIN = physical_constants["kelvin-hartree relationship"][0]
SYSTEM = '[system]\nstructure = "al.cif"\n'
FULL = f"""# Ångström café
{SYSTEM}repeat = [4, 4, 2]
boundary = "open"
vacuum = "5 angstrom"
charge = -1
pseudopotentials = {{ Al = "pp/1d2.recpot" }}
gaussian_nuclei = {{ O = 0.3 }}
[grid]
spacing = 0.5
[method]
name = "st5-inf"
smearing = "3000 K"
halo = inf
accuracy = 1e-5
"""
TABLES = {name: Settings.model_fields[name].annotation for name in Settings.input_keys()}
KEYS = [(name, key) for name, table in TABLES.items() for key in table.input_keys()]


def load(folder, text, encoding="utf-8"):
    path = folder / "in.toml"
    path.write_bytes(text.encode(encoding))
    return load_settings(path)


def with_value(table, key, value):
    tables = {"system": {"structure": "al.cif"}}
    tables.setdefault(table, {})[key] = value
    return load_settings(tables)


def test_defaults(tmp_path):
    found = load(tmp_path, SYSTEM)
    assert found.source == tmp_path / "in.toml"
    assert found.system.structure == tmp_path / "al.cif"
    assert found.as_json()["method"] == {
        "name": "st5",
        "smearing": 0,
        "occupation": "gaussian",
        "halo": "auto",
        "accuracy": 1e-4,
        "z": None,
        "coefficients": None,
        "basis": None,
        "cutoff": None,
        "kpoints": None,
        "fragment": None,
        "metal": None,
        "tails": None,
    }
    assert (found.scf.tolerance, found.scf.max_iterations) == (1e-5, 100)


def test_values_are_in_atomic_units_and_survive_json(tmp_path):
    found = load(tmp_path, FULL)
    assert found.system.vacuum == pytest.approx(5 * ANGSTROM)
    assert found.method.smearing == pytest.approx(3000 * KELVIN)
    assert found.method.halo == math.inf
    assert found.system.pseudopotentials == {"Al": tmp_path / "pp/1d2.recpot"}
    again = load_settings(json.loads(json.dumps(found.as_json(), allow_nan=False)))
    assert (again.system, again.method) == (found.system, found.method)


def test_file_as_people_save_it(tmp_path):
    text = FULL.replace("\n", "\r\n").replace("1e-5", "1.D-5").replace("= 0.5", "=\xa0.5")
    for word in ("[grid]", "spacing", "open", "angstrom", "Al =", "inf"):
        text = text.replace(word, word.upper())
    assert load(tmp_path, text, "utf-8-sig") == load(tmp_path, FULL)


def test_only_a_comment_may_be_in_a_legacy_code_page(tmp_path):
    assert load(tmp_path, FULL, "cp1252") == load(tmp_path, FULL)
    with pytest.raises(InputError, match="line 6 is not UTF-8; save"):
        load(tmp_path, FULL.replace("5 angstrom", "5 Å"), "cp1252")


def test_the_name_of_the_first_sodium_is_refused_with_the_upgrade_step(tmp_path):
    with pytest.raises(InputError, match=r'pseudopotentials\.Na: "before-erratum" .* remove it'):
        load(tmp_path, SYSTEM + 'pseudopotentials = { Na = "before-erratum" }')


def test_a_tilde_in_a_file_name(tmp_path):
    assert load(tmp_path, SYSTEM.replace("al.cif", "~al.cif")).system.structure.name == "~al.cif"


def test_a_file_is_found_in_another_letter_case(tmp_path):
    (tmp_path / "AL.CIF").touch()
    assert load(tmp_path, SYSTEM).system.structure.is_file()


def test_dict_with_python_objects(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = load_settings(
        {
            "system": {"structure": bulk("Al"), "repeat": np.array([1, 2, 3])},
            "grid": {"shape": (np.int32(8), 8, 8)},
            "scf": {"start": Path("old.zarr"), "tolerance": np.float32(0.25)},
        }
    )
    assert found.source is None
    assert (found.system.repeat, found.grid.shape) == ((1, 2, 3), (8, 8, 8))
    assert (found.scf.start, found.scf.tolerance) == (tmp_path / "old.zarr", 0.25)
    assert found.as_json()["system"]["structure"] == "Al"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[grid]\nspaceing = 1", "grid.spaceing: unknown key; did you mean 'spacing'"),
        ("spacing = 1", "system.spacing: unknown key; it belongs in [grid]"),
        ("[scf]\nsmearng = 1", "did you mean 'smearing' in [method]"),
        ("[scf]\ntol = 1", "did you mean 'tolerance'"),
        ("[metod]", "did you mean 'method'"),
        ("[source]", "source: unknown key"),
        ("[grid]\nspacing = nan", "grid.spacing: must be a length, not NaN"),
        ("[grid]\nspacing = inf", "grid.spacing: must be finite"),
        ("[grid]\nspacing = -1", "grid.spacing: must be greater than zero"),
        ("[grid]\nspacing = true", "grid.spacing: must be a length, not true"),
        ('[grid]\nspacing = "1 eV"', "'1 eV' is an energy"),
        ('[grid]\nspacing = "1 foot"', "unknown unit"),
        ('[grid]\nspacing = "0,5 bohr"', "decimal point"),
        ('[grid]\nspacing = "10² pm"', "must be a length"),
        ("[grid]\nspacing = 0.5 bohr", "needs quotes"),
        ("[grid]\nspacing = 1\nSPACING = 2", "spacing is given twice"),
        ("[grid]\nspacing = 1\nshape = [4]", "spacing or shape, not both"),
        ("[grid]\nshape = [4, 4.5]", "grid.shape[1]: must be a whole number"),
        ("[grid]\nchunks = [1, 1, 1, 1]", "grid.chunks: must be a list of 1 to 3"),
        ('[method]\nname = "st5inf"', "did you mean 'st5-inf'"),
        ("[method]\nsmearing = -0.1", "must not be negative"),
        ("[method]\nhalo = -inf", "method.halo: must be greater than zero"),
        ("[method]\naccuracy = 0.5", "between 1e-9 and 0.1"),
        ("repeat = [2, 0, 2]", "system.repeat[1]"),
        ('boundary = "periodic"\nvacuum = 8', "vacuum is for"),
        ("gaussian_nuclei = { Xx = 1 }", "'Xx' is not the symbol of an element"),
        ('gaussian_nuclei = { al = 1 }\npseudopotentials = { AL = "a" }', "name Al"),
        ('[scf]\nstart = "runs\\told.zarr"', "write / for"),
        ("charge = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_input_names_file_key_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=r"in\.toml: .*" + re.escape(message)):
        load(tmp_path, SYSTEM + text)


def test_method_on_its_own():
    assert validate_method({"method": "ST7", "halo": "1 nm"}).name == "st7"
    with pytest.raises(InputError, match=r"^method: must be one of"):
        validate_method({"method": "st9"})


def test_a_mistyped_key_is_answered_without_heavy_imports():
    script = """
import sys
from stdask.input.input_file import load_settings
try:
    load_settings({"system": {"structure": "a.cif"}, "grid": {"spaceing": 1}})
except ValueError:
    print(sorted({"numpy", "scipy", "ase", "dask", "xarray"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_grid_limit():
    check_grid_size((2000, 2000, 2000))
    for shape in [(10**5,) * 3, (10**400, 1, 1), (math.inf,), (10**9, 1, 1)]:
        with pytest.raises(InputError, match="over the limit"):
            check_grid_size(shape)


@pytest.mark.parametrize("table", TABLES)
def test_the_manual_has_every_key(table):
    name = {"md": "dynamics", "neb": "neb", "phonons": "phonons", "eos": "eos"}.get(table, "input")
    page = (Path(__file__).parents[2] / f"docs/reference/{name}.md").read_text(encoding="utf-8")
    assert [key for key in TABLES[table].input_keys() if f"`{key}`" not in page] == []


@given(
    st.floats(1e-6, 1e6),
    st.sampled_from(
        [
            ("grid", "spacing", "Å", ANGSTROM),
            ("grid", "spacing", "nm", 10 * ANGSTROM),
            ("method", "halo", "pm", ANGSTROM / 100),
            ("method", "smearing", "meV", EV / 1000),
            ("method", "smearing", "Ry", 0.5),
            ("method", "smearing", "eV", EV),
        ]
    ),
    st.sampled_from(["e", "d"]),
    st.sampled_from(["", " ", "\N{NO-BREAK SPACE}"]),
    st.sampled_from([str.upper, str.lower, str]),
)
def test_quantities_in_any_spelling(number, target, exponent, space, case):
    table, key, unit, size = target
    text = case(f"{number:.12e}".replace("e", exponent) + space + unit)
    assert with_value(table, key, text).as_json()[table][key] == pytest.approx(number * size)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.dates(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["O", 1]), inner),
    max_leaves=4,
)


@settings(max_examples=400)
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_is_kept_or_refused_by_name(place, value):
    table, key = place
    try:
        found = with_value(table, key, value).as_json()[table][key]
    except InputError as error:
        assert key in str(error)
    else:
        assert isinstance(value, bool) == isinstance(found, bool)
        if isinstance(value, int | float):
            assert float(found) == float(value)


@settings(max_examples=200)
@given(st.integers(0, len(FULL)), st.integers(0, 5), st.text("\"'[]{}=.,#\\\n 0dé-", max_size=4))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, start, length, insert):
    try:
        found = load(tmp_path_factory.getbasetemp(), FULL[:start] + insert + FULL[start + length :])
    except InputError as error:
        assert "in.toml: " in str(error)
    else:
        assert load_settings(found.as_json()).as_json() == found.as_json()


@pytest.mark.parametrize("part", ["a.", '"a" . ', "1."])
@pytest.mark.parametrize("line", ["{}z = 1", "[{}z]"])
def test_an_endless_dotted_key_is_refused_before_it_is_parsed(tmp_path, part, line):
    (tmp_path / "a.toml").write_text(line.format(part * 20_000))
    with pytest.raises(InputError, match="more than 32 dotted parts"):
        load_settings(tmp_path / "a.toml")
