"""The cache of compiled loops never fails a run, and never serves other code than is asked for."""

import ast
import importlib
import os
import pickle
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numba
import numpy as np
import pytest
from command import stdask as command
from numba.extending import is_jitted

import stdask

PACKAGE = Path(stdask.__file__).parent
SOURCES = {
    "toy_constants": """
import enum
import numpy as np
SCALE, OFFSET, INNER, UNUSED = 2.0, 10.0, 100.0, 0.0
TABLE = np.array([1000.0, 0.0])
class Kind(enum.IntEnum):
    FIRST = 10000
""",
    "toy_helpers": """
from stdask.terms.xc.uniform_gas import fused_loop, pointwise
from toy_constants import SCALE
@pointwise
def inlined(x):
    return SCALE * x
@fused_loop
def called(x, shift=0.5):
    return inlined(x) + shift
""",
    "toy": """
import toy_constants
from stdask.terms.xc.uniform_gas import fused_loop
from toy_constants import INNER, TABLE, Kind
from toy_helpers import called
@fused_loop
def loop(x):
    def inner():
        return INNER
    return called(x) + toy_constants.OFFSET + inner() + TABLE[0] + Kind.FIRST.value
@fused_loop
def double(x):
    return 2 * x
""",
}


class Toy:
    """A few modules with loops, and a home."""

    def __init__(self, folder):
        self.code, self.home = folder / "code", folder / "home"
        self.code.mkdir()
        for name, source in SOURCES.items():
            (self.code / f"{name}.py").write_text(source)

    def load(self):
        """As a new process would."""
        importlib.invalidate_caches()
        for name in SOURCES:
            sys.modules.pop(name, None)
        return importlib.import_module("toy")

    def edit(self, name, old, new):
        path = self.code / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def is_cached(self):
        """Whether a new process loads `double`. In any case it gets the right answer."""
        double = self.load().double
        assert double(1.5) == 3
        return bool(double.stats.cache_hits)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    toy = Toy(tmp_path)
    monkeypatch.syspath_prepend(toy.code)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("HOME", str(toy.home))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    return toy


def entries(folder):
    return sorted(folder.rglob("*.nb?"))


def test_no_other_file_asks_numba_for_a_cache():
    asking = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        if "numba" in (source := path.read_text("utf-8")) or "compiled(" in source
        for node in ast.walk(ast.parse(source))
        if (isinstance(node, ast.keyword) and node.arg == "cache")
        or (isinstance(node, ast.Constant) and node.value == "cache")
        or (isinstance(node, ast.Attribute) and node.attr == "enable_caching")
    ]
    assert asking == []


def test_every_loop_is_inlined_or_can_be_cached():
    """A loop with a global of an unknown kind would silently be compiled in every run."""
    from stdask.loop_cache import LoopCache, _described

    modules = [
        importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
        for path in PACKAGE.rglob("*.py")
        if any(word in path.read_text("utf-8") for word in ("numba", "compiled", "fused_loop"))
    ]
    loops = {value for module in modules for value in vars(module).values() if is_jitted(value)}
    assert len(loops) > 30
    for loop in loops:
        assert isinstance(loop._cache, LoopCache) or loop.targetoptions["inline"] == "always"
        assert " at 0x" not in repr(_described(loop))


def test_the_command_needs_nothing_writable_but_its_output(tmp_path, slab):
    """Even root can make no folder where there is a file."""
    copy, file = tmp_path / "site" / "stdask", tmp_path / "file"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for path in [file, *(init.with_name("__pycache__") for init in copy.rglob("__init__.py"))]:
        path.touch()
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(file / "below"))
    options = {"env": places | {"PYTHONPATH": str(copy.parent)}, "cwd": tmp_path}
    assert command("plan", slab, **options).stderr == ""
    slab.write_text(slab.read_text().replace("1e-6", "3e-2"))
    assert command("run", slab, **options).stderr == ""
    assert entries(tmp_path) == []


@pytest.mark.parametrize(
    ("module", "old", "new", "change"),
    [
        ("toy_helpers", "SCALE * x", "SCALE * x * 2", 2),
        ("toy_helpers", "+ shift", "- shift", -1),
        ("toy_helpers", "shift=0.5", "shift=1.5", 1),
        ("toy_constants", "= 2.0,", "= 3.0,", 1),
        ("toy_constants", " 10.0,", " 11.0,", 1),
        ("toy_constants", " 100.0,", " 101.0,", 1),
        ("toy_constants", "[1000.0", "[1001.0", 1),
        ("toy_constants", "= 10000", "= 10001", 1),
    ],
    ids=["inlined", "called", "default", "constant", "attribute", "inner", "array", "enum"],
)
def test_a_change_in_another_file_takes_effect(toy, module, old, new, change):
    assert toy.load().loop(1.0) == 11112.5
    toy.edit(module, old, new)
    assert toy.load().loop(1.0) == 11112.5 + change


def test_a_change_to_the_arithmetic_of_lanes_takes_effect(monkeypatch):
    from stdask import lanes
    from stdask.loop_cache import _described

    before = _described(lanes.load)
    monkeypatch.setattr(lanes._define, "__code__", lanes._define.__code__.replace(co_consts=()))
    assert _described(lanes.load) != before


def test_a_job_that_outlives_an_update_leaves_no_old_code_for_later_ones(toy):
    running = toy.load()
    toy.edit("toy_helpers", "+ shift", "- shift")
    assert (running.loop(1.0), toy.load().loop(1.0)) == (11112.5, 11111.5)


def test_an_unrelated_change_compiles_nothing(toy):
    toy.load().loop(1.0)
    toy.edit("toy_constants", "100.0, 0.0", "100.0, 1.0")
    toy.edit("toy", "2 * x", "3 * x")
    loop = toy.load().loop
    assert (loop(1.0), len(loop.stats.cache_hits)) == (11112.5, 1)


def test_a_worker_is_sent_a_loop_s_name_and_so_uses_its_own_cache(toy):
    sent = cloudpickle.dumps(toy.load().loop)
    on_the_worker = toy.load().loop
    assert pickle.loads(sent) is on_the_worker


def test_another_process_loads_the_same_file(toy):
    toy.load().loop(1.0)
    script = "from toy import loop; print(loop(1.0), len(loop.stats.cache_hits))"
    variables = {"PYTHONPATH": f"{toy.code}{os.pathsep}{PACKAGE.parent}", "NUMBA_CACHE_DIR": ""}
    output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | variables)
    assert output.split() == [b"11112.5", b"1"]


@pytest.mark.parametrize("turn", [0, 1])
def test_ranks_that_save_at_once_do_not_mix_up_their_signatures(toy, monkeypatch, turn):
    """One rank does all its work just before another's first or second rename."""
    first, second, replace, renames = toy.load().double, toy.load().double, os.replace, []

    def delayed(*paths):
        renames.append(paths)
        if len(renames) == turn + 1:
            second(np.ones(2))
        replace(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", delayed)
        first(1.5)
    second(np.ones(2))
    later = toy.load().double
    assert (later(1.5), later(np.ones(2)).tolist()) == (3, [2, 2])
    assert not later.stats.cache_misses


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content.replace(b"\x7fELF", b"\0\0\0\0") + b"\0",
    ],
    ids=["empty", "cut", "machine code"],
)
def test_a_damaged_file_is_replaced(toy, damage):
    assert not toy.is_cached()
    for path in entries(toy.code):
        path.write_bytes(damage(path.read_bytes()))
    assert [toy.is_cached(), toy.is_cached()] == [False, True]


@pytest.mark.parametrize(
    "name",
    [
        "numba.misc.appdirs.user_cache_dir",
        "numba.core.caching.NullCache",
        "numba.core.compiler.CompileResult._reduce",
        "numba.core.compiler.CompileResult._rebuild",
    ],
)
def test_a_numba_that_has_moved_a_private_name_gives_no_cache(toy, monkeypatch, name):
    monkeypatch.delitem(sys.modules, "stdask.loop_cache", raising=False)
    monkeypatch.delattr(name)
    assert [toy.is_cached(), toy.is_cached()] == [False, False]


def test_a_numba_that_calls_the_cache_with_other_arguments_finds_nothing(toy):
    cache = toy.load().double._cache
    assert cache.load_overload("signature", "context", flags="new") is None
    assert cache.save_overload("signature") is None


def test_a_full_disk_is_left_as_it_was(toy):
    double, limits = toy.load().double, resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        result = double(1.5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (result, [*(toy.code / "__pycache__").iterdir()]) == (3, [])


def test_the_home_serves_where_the_installation_cannot(toy):
    (toy.code / "__pycache__").touch(0o755)
    assert [toy.is_cached(), toy.is_cached()] == [False, True]
    assert entries(toy.home)


def test_a_read_only_installation_serves_what_its_owner_compiled(toy, monkeypatch):
    assert not toy.is_cached()
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert toy.is_cached()


def test_numba_cache_dir_comes_first(toy, tmp_path, monkeypatch):
    assert not toy.is_cached()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    assert [toy.is_cached(), toy.is_cached()] == [False, True]
    assert entries(tmp_path / "chosen")


@pytest.mark.parametrize("fault", ["mode", "owner"])
def test_a_file_that_another_user_could_have_written_is_not_loaded(toy, monkeypatch, fault):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(toy.home))
    assert not toy.is_cached()
    if fault == "owner" and os.geteuid():
        pytest.skip("needs root, to give a file away")
    for path in entries(toy.home):
        path.chmod(0o666) if fault == "mode" else os.chown(path, 12345, -1)
    assert [toy.is_cached(), toy.is_cached()] == [False, True]


def test_a_loop_that_calls_what_cannot_be_followed_is_not_cached(toy):
    jitable = "from numba.extending import register_jitable\n@register_jitable"
    toy.edit("toy_helpers", "@pointwise", jitable)
    assert toy.load().loop(1.0) == 11112.5
    assert entries(toy.code) == []
