"""All that the manual and `workflows/` tell a user to run does run."""

import re
import subprocess

import numpy as np
import pytest
import xarray as xr
from manual import (
    PAGES,
    README,
    ROOT,
    blocks,
    draw_figure,
    needs_a_shell,
    run_in_process,
    script_of,
)

import stdask
from stdask.input import model_settings, settings
from stdask.input.tables import Table
from stdask.slurm.profile import Profile

# The cluster's page needs Slurm, and runs among its tests.
RUNNABLE = [
    page
    for page in PAGES
    if page.name != "cluster.md" and {"sh", "python"} & {kind for kind, _ in blocks(page)}
]


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def links_of(page):
    """The file and the heading, if any, of each link or picture within the project."""
    pattern = r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)'
    return [
        ((page.parent / path).resolve() if path else page, anchor)
        for path, anchor in re.findall(pattern, page.read_text("utf-8"))
    ]


@pytest.mark.all_cores
@pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning")
@pytest.mark.parametrize("page", RUNNABLE, ids=name_of)
def test_a_page_runs_without_complaint(page, tmp_path, capfd):
    if page == README or needs_a_shell(page):
        subprocess.run(script_of(page, tmp_path), check=True)
    else:
        run_in_process(page, tmp_path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CHANGELOG.md", *ROOT.glob("workflows/*/*.md")], ids=name_of
)
def test_links_lead_somewhere(page):
    for target, anchor in links_of(page):
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_leads_to_every_page():
    assert set(PAGES) - {target for target, _ in links_of(README)} == {README}


def test_every_picture_is_shown():
    shown = {target for page in PAGES for target, _ in links_of(page)}
    assert set(ROOT.glob("docs/images/*")) - shown == set()


def test_a_table_that_a_script_writes_stands_once():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    names = re.findall(r"<!-- table (.*?) -->", text)
    assert sorted(names) == sorted(set(names))


def test_every_key_is_in_the_manual():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    members = [*vars(settings).values(), *vars(model_settings).values(), Profile]
    tables = [kind for kind in members if isinstance(kind, type) and issubclass(kind, Table)]
    keys = {key for table in tables for key in table.input_keys()}
    assert {key for key in keys if not re.search(rf"`\[?{key}\b", text)} == set()


@pytest.mark.parametrize(
    "example", sorted(ROOT.glob("workflows/examples/*.toml")), ids=lambda path: path.stem
)
def test_an_example_converges(example):
    result = stdask.run(example)
    assert result.converged and result.iterations <= 30


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_figures_show_the_factorizations_approaching_the_exact_density(number, tmp_path):
    draw_figure(number, tmp_path)
    assert (tmp_path / f"figure{number}.png").read_bytes().startswith(b"\x89PNG")
    data = xr.open_zarr(tmp_path / f"figure{number}.zarr").load()
    tail = data.isel(potential=0, missing_dims="ignore").sel(r=slice(2.5, 4))
    tf, st5 = (float(np.abs(tail[name] - tail.exact).mean()) for name in ("tf", "st5"))
    assert st5 < tf / 2
