"""Projectors, core densities and atomic densities, against closed forms and real files."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pseudopotential_files import LOG_MESH, NonlocalIon
from scipy.integrate import simpson

from stdask.errors import InputError
from stdask.pseudopotentials.atom_model import guess_density, guess_radius
from stdask.pseudopotentials.formats import read_pseudopotential

ION = NonlocalIon()
TEXTS = {"upf1": ION.upf1(), "upf2": ION.upf2(), "log": ION.upf2(LOG_MESH), "psp8": ION.psp8()}
every_format = pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
Q = np.linspace(0, 20, 81)
R = np.linspace(0, 5, 38)


def kernel(species, momentum):
    """Σ β(r) D β(r′), which does not depend on how the projectors are combined."""
    return sum(
        projector.strength * np.outer(projector.beta(R), projector.beta(R))
        for projector in species.projectors
        if projector.angular_momentum == momentum
    )


def assert_faithful(species, ion=ION):
    assert np.abs(species.form_factor(Q) - ion.form_factor(Q)).max() < 3e-5
    assert np.abs(species.core_density(R) - ion.core(R)).max() < 1e-6
    for momentum, matrix in enumerate(ion.strengths):
        betas = ion.betas(momentum, R)
        exact = betas.T @ matrix @ betas
        assert np.abs(kernel(species, momentum) - exact).max() < 2e-5 * np.abs(exact).max()


@every_format
def test_every_format_gives_the_closed_form(read, text):
    species = read(text)
    assert_faithful(species)
    assert [projector.angular_momentum for projector in species.projectors] == [0, 0, 1, 1, 2, 3]
    assert max(projector.beta.radius for projector in species.projectors) < 3
    assert species.radii[-1] < 4.5
    assert species.cutoff == (None if text is TEXTS["psp8"] else 15)


def test_a_hard_potential_is_kept_at_large_wave_numbers(read):
    ion = NonlocalIon("Fe", 16, width=0.25, barrier=-20)
    assert abs(ion.form_factor(Q) - 4 * np.pi * 16 / np.maximum(Q, 1) ** 2)[Q == 12] > 0.01
    assert_faithful(read(ion.upf2(np.arange(1201) / 200), "Fe"), ion)


@every_format
def test_the_first_density_is_the_files_atom_made_neutral(read, text):
    species = read(text)
    r = np.linspace(0, guess_radius(species), 1001)
    density = guess_density(species, r)
    assert simpson(4 * np.pi * r**2 * density, x=r) == pytest.approx(3, abs=1e-6)
    assert density == pytest.approx(ION.atom(r), abs=2e-4)
    assert density[-1] < 1e-9


def test_format_6_has_a_core_density(read):
    species = read(ION.psp6())
    assert species.core_density(R) == pytest.approx(ION.core(R), abs=1e-6)
    assert not species.projectors


@every_format
@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n").lower(), "utf-8"),
        (lambda text: re.sub(r"E(?=[+-]\d)", "D", text).replace(" ", "\t").rstrip(), "utf-8-sig"),
        (
            lambda text: text.replace("\n", "\n\n").replace('"', "'").replace("\n\n", "\n", 3),
            "ascii",
        ),
    ],
)
def test_files_as_people_save_them(read, text, change, encoding):
    assert_faithful(read(change(text), encoding=encoding))


@every_format
def test_a_file_cut_short_is_refused(read, text):
    between_sections = [match.end() for match in re.finditer(r"</PP_[\w.]+>\n(?=.)", text)]
    for end in (*between_sections, *range(200, len(text) - 100, len(text) // 12)):
        with pytest.raises(InputError, match=r"cut short|needs one <PP_"):
            read(text[:end])


@pytest.mark.parametrize("name", TEXTS)
@settings(max_examples=20)
@given(st.integers(0, 3000), st.sampled_from(["", "{0}\n{0}", "NaN", "x{0}", "***", "-1"]))
def test_a_damaged_line_is_refused_or_harmless(read, name, index, damage):
    lines = TEXTS[name].split("\n")
    index %= len(lines)
    lines[index] = damage.format(lines[index])
    with contextlib.suppress(InputError):
        assert_faithful(read("\n".join(lines)))


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("upf2", 'has_so="F"', 'has_so="T"', "spin–orbit"),
        ("upf1", "</PP_RHOATOM>", "</PP_RHOATOM><PP_ADDINFO>\n0 0.5\n</PP_ADDINFO>", "spin–orbit"),
        ("upf2", 'momentum="3"', 'momentum="4"', "l = 4"),
        ("upf2", ' angular_momentum="3"', "", "no angular_momentum"),
        ("upf2", '2 angular_momentum="0"', '2 angular_momentum="1"', "couples"),
        ("upf2", "6.00000000000000E+00 -1.6", "6.0 -1.7", "not symmetric"),
        ("upf2", "PP_BETA.2", "PP_BETA.1", "index 1"),
        ("upf1", "7 Number of nonzero", "6 Number of nonzero", "PP_DIJ"),
        ("upf1", "Beta L\n377\n", "Beta L\n", "PP_BETA should have"),
        ("upf1", "1 0 Beta L\n", "1 0 Beta L\n" * 2, "PP_BETA has only"),
        ("psp8", "2 2 1 1 0", "2 1 1 1 0", "nproj"),
    ],
)
def test_refusals_name_their_cause(read, name, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(TEXTS[name].replace(old, new))


def test_semilocal_channels_without_projectors_are_refused(read):
    text = re.sub(r"<PP_BETA.*</PP_DIJ>", "<PP_VNL.1>1 2</PP_VNL.1>", TEXTS["upf2"], flags=re.S)
    with pytest.raises(InputError, match="semilocal"):
        read(text.replace('proj="6"', 'proj="0"'))


@pytest.mark.parametrize("name", ["dojo-pbe/Fe", "sg15-pbe/O", "spms-pbe/Cu"])
def test_real_local_parts_are_integrated_as_by_pw_x(shared, name):
    path = shared / f"pseudopotentials/{name}.upf"
    species, text = read_pseudopotential(path, path.stem), path.read_text()
    tables = (re.search(rf"<{tag} [^>]*>([^<]*)", text)[1].split() for tag in ("PP_R", "PP_LOCAL"))
    r, v = (np.array(table[: min(len(table) - 1, 1001)], float) for table in tables)
    integrand = 4 * np.pi * r * (r * v / 2 + species.valence) * np.sinc(np.outer(Q, r) / np.pi)
    # At the valence density of copper, 1 meV per atom is 1.5e-4.
    assert species.form_factor(Q) == pytest.approx(simpson(integrand, x=r), abs=1e-4)


@pytest.mark.parametrize("name", ["dojo-pbe/Si", "dojo-pbe/O", "dojo-lda/Si"])
def test_real_files_agree_as_upf_and_psp8(shared, name):
    paths = (shared / f"pseudopotentials/{name}.{extension}" for extension in ("upf", "psp8"))
    first, second = (read_pseudopotential(path, path.stem) for path in paths)
    assert first.functional == second.functional == {"pbe": "pbe", "lda": "lda-pw"}[name[5:8]]
    # The psp8 files end at 6 bohr, and so lack the rounding noise of the longer tail.
    difference = np.abs(first.form_factor(Q) - second.form_factor(Q))
    assert difference.max() < 1.5e-3
    assert difference[Q > 2].max() < 5e-5
    for momentum in range(3):
        assert kernel(first, momentum) == pytest.approx(
            kernel(second, momentum), rel=1e-4, abs=1e-4
        )
    assert first.core_density(R) == pytest.approx(second.core_density(R), abs=1e-7)
    assert first.atomic_density(R) == pytest.approx(second.atomic_density(R), abs=1e-4)
