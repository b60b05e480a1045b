import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from geocarbon.cli import main
from geocarbon.notes import collecting

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def _skip_outside_ci(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and real data beside the checkout."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        _skip_outside_ci("the reference data folder ../shared is absent")
    return folder


@pytest.fixture(scope="session")
def program():
    """Finds a system program by name."""
    return lambda name: shutil.which(name) or _skip_outside_ci(f"{name} is not installed")


@pytest.fixture(scope="session")
def sample():
    """The simulated campaign that ships with the project. Tests must not write in it."""
    return ROOT / "sample_tiles"


@pytest.fixture(scope="session")
def sample_results(sample, tmp_path_factory):
    """The results of the main job on the sample, made once. Tests must not change them."""
    import geocarbon

    return geocarbon.run(sample / "project.toml", out=tmp_path_factory.mktemp("sample"), draws=100)


@dataclass
class Finished:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert "failed unexpectedly" not in printed.err, printed.err
        return Finished(stop.value.code or 0, printed.out, printed.err)

    return run


@pytest.fixture
def noted():
    """Gives the text of every warning and assumption so far."""
    with collecting(pass_on=False) as notes:
        yield lambda: "\n".join(note.text for note in notes)
