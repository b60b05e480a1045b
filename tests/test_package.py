"""The package as users get it."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import geocarbon
from geocarbon.cli import app
from geocarbon.compiled import _cache_folder

ROOT = Path(__file__).parents[1]


def _python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    finished = subprocess.run(command, capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def _installed(source, target):
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--no-compile"]
    _python("-m", "pip", "install", *options, "--target", target, source)
    return _files(target / "geocarbon")


def _files(package):
    paths = (path for path in package.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(package) for path in paths if path.is_file()}


def test_a_built_wheel_runs_the_main_job_outside_the_checkout(sample, tmp_path):
    _python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*-none-any.whl")
    assert _installed(wheel, tmp_path / "site") == _files(ROOT / "geocarbon")
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    # The machine code is keyed on what it was made from, so the checkout's serves here too.
    shutil.copytree(
        _cache_folder(),
        tmp_path / "compiled" / "geocarbon",
        ignore=shutil.ignore_patterns("*.partial"),
    )
    outside["env"]["NUMBA_CACHE_DIR"] = str(tmp_path / "compiled")
    where = _python("-c", "import geocarbon; print(geocarbon.__file__)", **outside)
    assert Path(where.strip()).is_relative_to(tmp_path)
    printed = _python("-m", "geocarbon", "run", sample, "-o", "out", "--draws", 20, **outside)
    assert "all pools" in printed
    assert (tmp_path / "out" / "report.html").stat().st_size > 10_000


def test_a_run_starts_without_the_libraries_that_only_some_steps_need():
    loaded = _python("-c", "import sys, geocarbon.pipeline.run; print(*sys.modules)").split()
    assert {"matplotlib", "jinja2", "scipy.optimize", "distributed"}.isdisjoint(loaded)


def test_a_git_url_installs_every_file(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    assert _installed(f"git+{ROOT.as_uri()}", tmp_path) == _files(ROOT / "geocarbon")


def test_the_reference_pages_are_those_of_the_code():
    pages = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["pages"]()
    stale = [path.name for path, text in pages.items() if path.read_text("utf-8") != text]
    assert stale == [], "run python docs/make_reference.py"


def test_a_type_checker_sees_the_real_signature_from_outside(tmp_path):
    api = pytest.importorskip("mypy.api", reason="mypy comes with the extra dev")
    (tmp_path / "script.py").write_text("import geocarbon\nreveal_type(geocarbon.run)\n")
    options = [
        "--config-file=",
        "--no-site-packages",
        "--ignore-missing-imports",
        "--follow-imports=silent",
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MYPYPATH", str(ROOT))
        printed = api.run([*options, f"--cache-dir={os.devnull}", str(tmp_path / "script.py")])[0]
    assert "draws: " in printed and "-> geocarbon.outputs.results.Results" in printed
    assert (ROOT / "geocarbon" / "py.typed").exists()


def test_every_version_is_the_same():
    for name in ("CITATION.cff", "CHANGELOG.md", "qgis_plugin/geocarbon_qgis/metadata.txt"):
        assert geocarbon.__version__ in (ROOT / name).read_text("utf-8"), name


def test_links_beside_the_manual_lead_somewhere():
    # MkDocs checks those within it.
    for page in ROOT.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in titles]
                assert anchor in slugs, f"{page.name}: {name}#{anchor}"


def test_the_readme_names_every_command():
    from typer.main import get_command

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [name for name in get_command(app).commands if f"`{name}`" not in readme] == []
