"""Imports point one way, wherever in a module they stand, and every class says what it is."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from manual import ROOT

import stdask

# A package may import those of its own row and of the rows below. "" is a module such as errors.py.
LAYERS = [
    {"cli", "api"},
    {"scaling"},
    {"slurm", "view", "error_bar", "analysis", "local_fit"},
    {"job"},
    {"storage"},
    {"setup"},
    {"scf"},
    {"solvers"},
    {"terms", "bases"},
    {"orbitals"},
    {"structures", "pseudopotentials", "parallel"},
    {"system"},
    {"input"},
    {""},
]
DEPTHS = {package: depth for depth, row in enumerate(LAYERS) for package in row}
# These two only pass on the public interface.
ENTRANCES = {"stdask", "stdask.__main__"}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "stdask").rglob("*.py"))
}


def imported_by(source, package):
    """The modules of stdask that a source names, also in functions and under TYPE_CHECKING."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import():
                names |= {alias.name for alias in node.names}
            case ast.ImportFrom():
                base = resolve_name("." * node.level + (node.module or ""), package)
                members = (f"{base}.{alias.name}" for alias in node.names)
                names |= {name if name in FILES or base == "stdask" else base for name in members}
            case ast.Attribute(value=ast.Name(id="stdask")) if node.attr in stdask._MODULES:
                names.add(f"stdask.{node.attr}")
    # A public name such as stdask.run imports its module on first use.
    modules = {stdask._MODULES.get(name.removeprefix("stdask."), name) for name in names}
    return modules & FILES.keys() - ENTRANCES


def folder_of(module, parent="stdask"):
    """The folder directly below `parent` that holds the module, or "" if there is none."""
    name = module.removeprefix(f"{parent}.").partition(".")[0]
    path = FILES.get(f"{parent}.{name}")
    return name if path and path.name == "__init__.py" else ""


@pytest.fixture(scope="module")
def imports():
    return {
        module: imported_by(path.read_text("utf-8"), ".".join(path.relative_to(ROOT).parts[:-1]))
        for module, path in FILES.items()
        if module not in ENTRANCES
    }


def pairs(imports):
    return [(module, other) for module, others in imports.items() for other in sorted(others)]


def test_every_form_of_import_is_seen():
    source = """
import stdask.errors, numpy
from . import loop
if TYPE_CHECKING:
    from stdask.job.run import Run
def late():
    from ..cli import app
    stdask.density(stdask.__version__)
"""
    expected = {"errors", "scf.loop", "job.run", "cli.app", "api.density"}
    assert imported_by(source, "stdask.scf") == {f"stdask.{name}" for name in expected}


def test_every_folder_is_a_package_with_a_layer(imports):
    assert {module.rpartition(".")[0] for module in imports} <= FILES.keys()
    assert set(map(folder_of, imports)) == DEPTHS.keys()


def test_imports_point_down(imports):
    upward = [(a, b) for a, b in pairs(imports) if DEPTHS[folder_of(b)] < DEPTHS[folder_of(a)]]
    assert upward == []


@pytest.mark.parametrize("unit", [str, folder_of], ids=["modules", "packages"])
def test_there_is_no_cycle(imports, unit):
    graph = TopologicalSorter()
    for module, other in pairs(imports):
        if unit(module) != unit(other):
            graph.add(unit(module), unit(other))
    assert list(graph.static_order())  # which raises CycleError, and names the cycle


def test_only_the_python_interface_reaches_into_a_solver(imports):
    """So no solver imports another, and the rest of stdask works with any."""
    intrusions = [
        (module, other)
        for module, other in pairs(imports)
        if folder_of(other, "stdask.solvers") not in ("", folder_of(module, "stdask.solvers"))
        and folder_of(module) not in ("api", "error_bar")
    ]
    assert intrusions == []


def test_every_class_has_a_docstring():
    bare = [
        f"{module}.{node.name}"
        for module, path in FILES.items()
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert not bare, ", ".join(bare)
