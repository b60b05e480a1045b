"""Machine code is kept between runs, wherever the package lies, and is never stale."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import geocarbon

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

    def run():
        command = [sys.executable, "-c", "import geocarbon.example"]
        environment = os.environ | variables | {"NUMBA_CACHE_DIR": ""}
        return subprocess.check_output(command, cwd=package.parent, env=environment, text=True)

    assert run().split() == ["6", "0"]
    assert run().split() == ["6", "1"]
    if has_home:
        (package / "factor.py").write_text("FACTOR = 4")
        assert run().split() == ["8", "0"]
