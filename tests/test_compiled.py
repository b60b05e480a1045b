"""Machine code is kept between runs, wherever the package lies, and is never stale."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import ModuleType
from unittest.mock import Mock

import pytest

import geocarbon
from geocarbon import compiled
from geocarbon.parallel.tuning import OWN_PROCESS, memory_reused

KERNEL = """
from geocarbon.compiled import kernel
from geocarbon.factor import FACTOR

@kernel
def scaled(value):
    return FACTOR * value

print(scaled(2), sum(scaled.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install_keeps_its_machine_code(tmp_path, has_home):
    package = tmp_path / "site/geocarbon"
    package.mkdir(parents=True)
    shutil.copy(Path(geocarbon.__file__).with_name("compiled.py"), package)
    for name, text in {"__init__": "", "factor": "FACTOR = 3", "example": KERNEL}.items():
        (package / f"{name}.py").write_text(text)
    # A file in a folder's place stops even the administrator from writing there.
    (package / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if has_home else home.touch()
    variables = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "TMPDIR": str(tmp_path)}
    variables |= {"LOCALAPPDATA": str(home), "TEMP": str(tmp_path)}

    def run():
        command = [sys.executable, "-c", "import geocarbon.example"]
        environment = os.environ | variables | {"NUMBA_CACHE_DIR": ""}
        return subprocess.check_output(command, cwd=package.parent, env=environment, text=True)

    assert run().split() == ["6", "0"]
    assert run().split() == ["6", "1"]


SOURCES = {
    "far": "OFFSET = 1\nUNUSED = 0",
    "near": """
from typing import NamedTuple
import numpy as np
import far
from geocarbon.compiled import inlined

TABLE = np.array([100, 200])
class Pair(NamedTuple):
    a: int
    b: int

@inlined
def shifted(value):
    return value + far.OFFSET
""",
    "top": """
import near
from geocarbon.compiled import kernel

@kernel
def total(pair):
    return near.shifted(pair.a) + near.TABLE[0]
""",
}


@pytest.fixture
def run_edited(tmp_path, monkeypatch):
    """Gives the result of the kernel in a new copy of the sources, and whether it was stored."""
    monkeypatch.setattr(compiled, "_cache_folder", lambda: tmp_path)

    def run(old="", new=""):
        for name, text in SOURCES.items():
            monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
            exec(text.replace(old, new), vars(module))
        result = module.total(module.near.Pair(10, 20))
        return result, bool(module.total.stats.cache_hits)

    return run


def test_only_what_a_kernel_depends_on_renews_it(run_edited):
    assert run_edited() == (111, False)
    assert run_edited("UNUSED = 0", "\n\nUNUSED = 5") == (111, True)
    assert run_edited("OFFSET = 1", "OFFSET = 2") == (112, False)
    assert run_edited("value + far", "value - far") == (109, False)
    assert run_edited("[100,", "[300,") == (311, False)
    assert run_edited("a: int\n    b: int", "b: int\n    a: int") == (121, False)
    assert run_edited() == (111, True)


def test_damaged_machine_code_is_replaced(run_edited, tmp_path):
    run_edited()
    (stored,) = tmp_path.glob("*.nbc")
    stored.write_bytes(stored.read_bytes()[:500])
    assert run_edited() == (111, False)
    assert run_edited() == (111, True)


def test_kernels_run_where_numba_has_changed_inside(run_edited, monkeypatch):
    monkeypatch.delattr("numba.core.compiler.CompileResult._reduce")
    assert run_edited() == run_edited() == (111, False)


def test_only_the_command_tunes_the_allocator(monkeypatch):
    monkeypatch.setattr("geocarbon.parallel.tuning._glibc", lambda: glibc)
    glibc = Mock()
    with memory_reused():
        glibc.mallopt.assert_not_called()
    monkeypatch.setattr(OWN_PROCESS, "is_set", lambda: True)
    with memory_reused():
        glibc.mallopt.assert_called()
