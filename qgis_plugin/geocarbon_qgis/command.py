"""Finding, running and stopping the geocarbon command. Nothing here needs QGIS."""

from __future__ import annotations

import contextlib
import os
import queue
import re
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

# QGIS points these at its own Python, GDAL and PROJ, which would break another Python.
# The last two would make the command draw for a terminal.
_FOREIGN_VARIABLE = re.compile(
    r"(PYTHON|PROJ_|GDAL_|GEOTIFF_|PDAL_|QT_|QGIS_|OSGEO4W_|DYLD_).*"
    r"|LD_LIBRARY_PATH|FORCE_COLOR|TTY_COMPATIBLE",
    re.IGNORECASE,
)
_PROGRESS_LINE = re.compile(r"(?!Warning: |Assumed: |Error: )(\S.*): (\d+)/(\d+)")
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 3
_WHERE_TO_SET = "Settings > Options > Processing > Providers > geocarbon"


class CommandError(Exception):
    """The command is missing, or failed; the message is for the user."""


def clean_environment(
    environment: Mapping[str, str], qgis_folders: Iterable[str]
) -> dict[str, str]:
    """`environment` without what QGIS has put there for itself."""
    clean = {
        name: value for name, value in environment.items() if not _FOREIGN_VARIABLE.fullmatch(name)
    }
    # On Linux QGIS lives in /usr, along with the rest of the system.
    own = [Path(folder) for folder in qgis_folders if folder not in ("", "/usr", "/usr/local")]
    clean["PATH"] = os.pathsep.join(
        entry
        for entry in clean.get("PATH", "").split(os.pathsep)
        if entry and not any(Path(entry).is_relative_to(folder) for folder in own)
    )
    return {**clean, "PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1", "COLUMNS": "110"}


def find_command(configured: str, environment: Mapping[str, str]) -> str:
    """The configured command, or else the one on the path or where installers put it."""
    configured = configured.strip().strip('"')
    if configured:
        found = shutil.which(configured)
        problem = f"{configured} is not a program. Correct its path in {_WHERE_TO_SET}."
    else:
        found = shutil.which("geocarbon", path=os.pathsep.join(_search_path(environment)))
        problem = (
            "The geocarbon command was not found. Install it as its README says, then give "
            f"its path in {_WHERE_TO_SET}."
        )
    if not found:
        raise CommandError(problem)
    return found


def _search_path(environment: Mapping[str, str]) -> list[str]:
    """QGIS does not inherit the user's path on Windows and macOS, so add the usual places."""
    scripts = "Scripts" if sys.platform == "win32" else "bin"
    condas = ("miniforge3", "miniconda3", "anaconda3")
    usual = [Path(".local/bin"), *(Path(conda, "envs", "geocarbon", scripts) for conda in condas)]
    return [environment["PATH"], *(str(Path.home() / folder) for folder in usual)]


def run_command(command: Sequence[str], environment: Mapping[str, str], feedback: Any) -> bool:
    """Run `command`, showing its lines in a Processing `feedback`. False if it was cancelled."""
    process = _start(command, environment)
    lines: queue.Queue[str | None] = queue.Queue()
    threading.Thread(target=_read_lines, args=(process.stdout, lines), daemon=True).start()
    error: list[str] = []
    try:
        while not feedback.isCanceled():
            try:
                line = lines.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if line is None:
                return _ended_well(process.wait(), error)
            if error or line.startswith("Error: "):
                error.append(line.removeprefix("Error: "))
            elif line:
                _show(line, feedback)
        return False
    finally:
        if process.poll() is None:
            _stop(process)


def _start(command: Sequence[str], environment: Mapping[str, str]) -> subprocess.Popen[str]:
    try:
        return subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,  # so that its workers can be stopped with it
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise CommandError(
            f"{command[0]} could not be started ({error.strerror}). Check {_WHERE_TO_SET}."
        ) from error


def _read_lines(stream: IO[str], lines: queue.Queue[str | None]) -> None:
    with stream:
        for line in stream:
            lines.put(line.rstrip())
    lines.put(None)


def _show(line: str, feedback: Any) -> None:
    if progress := _PROGRESS_LINE.fullmatch(line):
        done, total = int(progress[2]), int(progress[3])
        if done == 0:
            feedback.setProgressText(progress[1])
        feedback.setProgress(100 * done / max(total, 1))
    elif line.startswith("Warning: "):
        feedback.pushWarning(line)
    else:
        feedback.pushConsoleInfo(line.replace("  ", "\u00a0\u00a0"))  # keeps tables aligned


def _ended_well(status: int, error: list[str]) -> bool:
    if status:
        raise CommandError(
            "\n".join(error) or f"geocarbon ended with status {status}. See the log."
        )
    return True


def _stop(process: subprocess.Popen[str]) -> None:
    """End the command and its workers; where signals exist, let it tidy up first."""
    if sys.platform == "win32":
        subprocess.run(
            ["taskkill", "/T", "/F", "/PID", str(process.pid)],
            capture_output=True,
            creationflags=subprocess.CREATE_NO_WINDOW,
        )
    else:
        for how in (signal.SIGINT, signal.SIGKILL):
            with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                os.killpg(process.pid, how)
                process.wait(_GRACE_SECONDS)
    process.wait()
