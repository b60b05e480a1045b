"""TOML as people type it: in any encoding, with Windows paths and a word processor's quotes."""

import re
import tomllib
from typing import Any

from geocarbon.errors import InputError
from geocarbon.io.files import PathLike
from geocarbon.io.text import read_text

_QUOTED = re.compile(r"""#.*|'[^'\n]*'|"(?:[^"\\\n]|\\.)*"|[“”„][^“”„"\n]*[“”]""")
_ESCAPE = re.compile(r'\\[\\"]|\\u[0-9a-fA-F]{4}')
# A pattern in the parser's message or in the line, and the cure.
_TYPING_FAULTS = (
    (r"^\[survey\]", "Begin each survey with [[survey]], in double brackets."),
    (r"^Cannot (declare|overwrite)", "Give each key and each [table] only once."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point, as in 232.9."),
    (r'\\"', 'Write paths with forward slashes, as in "C:/scans/2016".'),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in small letters."),
    (r"=\s*(#.*)?$", "Give the value, or put # before the line."),
    (r"=\s*[^\s\"'\[{]", 'Put text in straight quotes, as in file = "stands.gpkg".'),
)


def read_toml(path: PathLike, what: str) -> dict[str, Any]:
    """The file's tables; a fault of typing is named with its line and its cure."""
    text = _QUOTED.sub(_as_meant, read_text(path, what).replace("\u00a0", " "))
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError(f"{path}: its brackets are nested too deeply. Remove them.") from error
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1 if at else -1].strip()
        seen = f"{error}\n{line}"
        cures = (cure for sign, cure in _TYPING_FAULTS if re.search(sign, seen, re.MULTILINE))
        cure = next(cures, "Write each line as a [table] or as key = value.")
        raise InputError(f"{path} cannot be read: {error}: {line[:100]!r}. {cure}") from error


def _as_meant(found: re.Match[str]) -> str:
    """Straighten a word processor's quotes, and keep the backslashes of a Windows path."""
    text = found[0]
    if text[0] in "#'":
        return text
    inner = text[1:-1]
    if "\\" in _ESCAPE.sub("", inner):
        inner = inner.replace("\\", "\\\\")
    return f'"{inner}"'
