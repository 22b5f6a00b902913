import contextlib
import re

import numpy as np
import pytest
from ase.units import Bohr, Hartree
from hypothesis import given
from hypothesis import strategies as st
from pseudopotential_files import Ion
from scipy.integrate import simpson

from stdask.errors import InputError, StdaskWarning
from stdask.pseudopotentials.formats import read_pseudopotential

Q = np.linspace(0, 6, 97)
WRITERS = [Ion.recpot, Ion.upf1, Ion.upf2, Ion.psp8, Ion.psp6]
every_format = pytest.mark.parametrize("write", WRITERS)
ions = st.builds(
    lambda element, width, barrier: Ion(*element, width, barrier),
    st.sampled_from([("H", 1), ("Mg", 2), ("Si", 4), ("Ga", 13)]),
    st.floats(0.4, 1.3),
    st.floats(-3, 8),
)


def assert_faithful(species, ion):
    assert species.valence == ion.valence
    error = species.form_factor(Q) - ion.form_factor(Q)
    assert np.abs(error).max() < 1e-3


@every_format
@given(ions)
def test_every_format_gives_the_closed_form(read, write, ion):
    species = read(write(ion), ion.symbol)
    assert_faithful(species, ion)
    assert species.potential == pytest.approx(ion.real(species.radii), abs=1e-3)
    assert species.potential[-2:] == pytest.approx(-ion.valence / species.radii[-2:], abs=1e-8)
    assert species.radii[-1] < 6 * ion.width + 1.25
    assert species.functional == (None if write is Ion.recpot else "lda")


@given(st.floats(0.002, 0.05), st.floats(-3e-4, 3e-4))
def test_recpot_with_any_step_and_a_misstated_largest_q(read, step, scale_error):
    assert_faithful(read(Ion().recpot(step, scale_error)), Ion())


@every_format
@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-8"),
        (lambda text: text.replace("A model", "Modèle à 2 Å"), "cp1252"),
        (lambda text: re.sub(r"E(?=[+-]\d)", "D", text), "utf-8-sig"),
        (lambda text: re.sub(r"E([+-])(\d\d)\b", r"\g<1>0\2", text), "ascii"),
        (lambda text: text.replace(" ", "\t").rstrip(), "ascii"),
        (lambda text: f"\n\n{text}\n\n", "ascii"),
        (str.lower, "ascii"),
        (str.upper, "ascii"),
    ],
)
def test_files_as_people_save_them(read, write, change, encoding):
    text = write(Ion())
    assert np.array_equal(read(change(text), encoding=encoding).potential, read(text).potential)


@every_format
@given(st.floats(0, 0.995))
def test_a_file_cut_short_is_refused(read, write, fraction):
    text = write(Ion())
    with pytest.raises(InputError, match=r"ion é\.dat"):
        read(text[: int(fraction * len(text))])


@every_format
@given(
    st.one_of(st.integers(0, 14), st.integers(0, 2000)),
    st.sampled_from(["", "{0}\n{0}", "NaN", "{0} 1e999", "x{0}", "***", "-1", "0 0 0 0 0 0"]),
)
def test_a_damaged_line_is_refused_or_harmless(read, write, index, damage):
    lines = write(Ion()).split("\n")
    index %= len(lines)
    lines[index] = damage.format(lines[index])
    with contextlib.suppress(InputError):
        assert_faithful(read("\n".join(lines)), Ion())


@every_format
def test_another_element_is_refused(read, write):
    with pytest.raises(InputError, match=r"for Al, but is given for Si|another element"):
        read(write(Ion()), "Si")


def test_recpot_of_the_same_group_is_told_by_comment_or_name(read):
    text = Ion().recpot()
    with pytest.raises(InputError, match="Ga by its comment"):
        read(text.replace("A model", "for Gallium"))
    with pytest.raises(InputError, match="Ga by its file name"):
        read(text, name="GA.lda.recpot")
    assert read(text.replace("A model", "aluminum, like gallium"), name="in.recpot").valence == 3
    with pytest.raises(InputError, match="impossible for He"):
        read(text, "He")


@pytest.mark.parametrize("write", [Ion.upf1, Ion.upf2, Ion.psp8])
def test_a_projector_without_strength_is_none(read, write):
    species = read(write(Ion(), projector=1, strength=0))
    assert_faithful(species, Ion())
    assert not species.projectors


@pytest.mark.parametrize(
    ("write", "old", "new", "cause"),
    [
        (Ion.upf1, "F Nonlinear", "T Nonlinear", "core correction, PP_NLCC, has 0 of"),
        (Ion.upf2, ".false.", ".true.", "core correction, PP_NLCC, has 0 of"),
        (Ion.upf2, "</UPF>", "<PP_NLCC>0.1 0</PP_NLCC></UPF>", "denies a core correction"),
        (Ion.psp8, "0 -1 0", "2 1 0", "cut short"),
        (Ion.recpot, "\n1000\n", "\n1000\n0.1 0.2\n", "core correction"),
        (Ion.recpot, "\n1000\n", "\n0\n0.1 0.2\n1000\n", "nonlocal projectors"),
        (Ion.upf2, '"NC"', '"PAW"', "is a PAW"),
        (Ion.upf1, "NC Norm", "US Norm", "is an ultrasoft"),
        (Ion.upf2, '"NC"', '"NC" is_ultrasoft=".true."', "is an ultrasoft"),
        (Ion.psp8, "8 2 0 4", "7 2 0 4", "is a PAW"),
        (Ion.psp8, "0 extension", "3 extension", "with spin–orbit"),
        (Ion.psp6, "6 2 0 4", "6 2 1 0", "is a semilocal"),
        (Ion.psp8, "8 2 0 4", "3 2 0 4", "format 3"),
        (Ion.upf2, 'z_valence="3"', 'z_valence="-3"', "impossible"),
        (Ion.upf2, 'z_valence="3"', 'z_valence="NaN"', "not a finite"),
        (Ion.upf2, 'z_valence="3"', 'z_valence="6"', "wrong unit"),
        (Ion.recpot, "END COMMENT", "", "known format"),
    ],
)
def test_refusals_name_their_cause(read, write, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(write(Ion()).replace(old, new))


def test_a_noisy_table_warns(read):
    lines = Ion().recpot().split("\n")
    first, *rest = lines[25].split()
    lines[25] = " ".join([str(float(first) + 0.05), *rest])
    with pytest.warns(StdaskWarning, match="noisy"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    ("write", "old", "new", "functional"),
    [
        (Ion.upf2, '"PZ"', '"SLA-PW"', "lda-pw"),
        (Ion.upf2, '"PZ"', '"SLA PZ NOGXC NOGCC"', "lda"),
        (Ion.upf2, '"PZ"', '"PW91"', "gga_x_pw91+gga_c_pw91"),
        (Ion.upf2, '"PZ"', '" SLA  PW   PSX  PSC"', "gga_x_pbe_sol+gga_c_pbe_sol"),
        (Ion.upf2, '"PZ"', '"vdW-DF2"', "vdW-DF2"),
        (Ion.upf2, '"PZ"', '""', None),
        (Ion.upf1, "PZ NOGX NOGC PZ", "PW PBX PBC", "pbe"),
        (Ion.upf1, "PZ NOGX NOGC PZ", "PW PBE PBE PBE", "pbe"),
        (Ion.psp8, "8 2 0 4", "8 11 0 4", "pbe"),
        (Ion.psp8, "8 2 0 4", "8 -130101 0 4", "pbe"),
        (Ion.psp8, "8 2 0 4", "8 -1012 0 4", "lda-pw"),
        (Ion.psp8, "8 2 0 4", "8 1 0 4", "lda_xc_teter93"),
        (Ion.psp8, "8 2 0 4", "8 -116133 0 4", "gga_x_pbe_sol+gga_c_pbe_sol"),
        (Ion.psp8, "8 2 0 4", "8 -263267 0 4", "ABINIT's ixc = -263267"),
    ],
)
def test_functional(read, write, old, new, functional):
    assert read(write(Ion()).replace(old, new)).functional == functional


def real_file(shared, name):
    return read_pseudopotential(shared / "pseudopotentials" / name, name[:2].capitalize())


def test_every_real_file_loads(shared):
    names = [p.name for p in (shared / "pseudopotentials").glob("*.*") if "LICENSE" not in p.name]
    assert len(names) >= 13
    for name in names:
        species = real_file(shared, name)
        assert (
            species.valence
            == {"Li": 1, "Mg": 2, "Al": 3, "Ga": 3, "Si": 4, "As": 5}[species.symbol]
        )
        assert species.radii[-1] < 12


@pytest.mark.parametrize("name", ["al.lda", "as.lda", "ga.lda", "li.lda", "mg.lda", "si.lda"])
def test_real_recpot_tables_are_reproduced(shared, name):
    species = real_file(shared, f"{name}.recpot")
    text = (shared / "pseudopotentials" / f"{name}.recpot").read_text()
    values = np.array(text.split("END COMMENT")[1].split()[2:-1], dtype=float)
    q, v = np.linspace(0, values[0] * Bohr, len(values) - 1), values[1:] / (Hartree * Bohr**3)
    assert species.form_factor(q[:1]) == pytest.approx(v[0], abs=1e-5)
    q, v = (x[(q > 0.2) & (q < 6)][::7] for x in (q, v))
    assert species.form_factor(q) - 4 * np.pi * species.valence / q**2 == pytest.approx(v, abs=1e-3)


@pytest.mark.parametrize("name", ["al.lda.lps", "si.lda.lps", "al.gga.psp"])
def test_real_abinit_tables_are_reproduced(shared, name):
    species = real_file(shared, name)
    _, r, v = np.loadtxt(shared / "pseudopotentials" / name, skiprows=7).T
    integrand = 4 * np.pi * r * (r * v + species.valence) * np.sinc(np.outer(Q, r) / np.pi)
    assert species.form_factor(Q) == pytest.approx(simpson(integrand, x=r), abs=1e-3)


@pytest.mark.parametrize(
    ("one", "other", "largest_q", "tolerance"),
    [
        ("al.lda.recpot", "al.lda.upf", 6, 1e-5),
        ("al.lda.recpot", "al.lda.lps", 6, 1e-5),
        # These two differ themselves: one is cut at q = 5.57/bohr, the other at r = 5 bohr.
        ("al.gga.recpot", "al.gga.psp", 4, 1e-3),
    ],
)
def test_one_potential_in_two_formats(shared, one, other, largest_q, tolerance):
    q = np.linspace(0, largest_q, 50)
    difference = real_file(shared, one).form_factor(q) - real_file(shared, other).form_factor(q)
    assert np.abs(difference).max() < tolerance
    assert abs(difference[0]) < 1e-4


def test_an_oversized_table_is_refused(read):
    with pytest.raises(InputError, match="limit of 500,000 values"):
        read("END COMMENT\n3 5\n" + "1.0 " * 500_001 + "\n1000\n")
