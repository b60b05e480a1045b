"""The one way in which hot loops are compiled."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from (geocarbon[\w.]*) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile on first use, without the interpreter lock, and keep the machine code on disk.

    Numba keeps it beside the source or, if that is read-only, in the user's cache folder.
    """
    # Numba watches only the function's own file, though it compiles in what that imports.
    function.__qualname__ += f"_{_imports_digest(function.__module__)}"
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(OSError, RuntimeError):
        try:
            compiled._cache = _MachineCode(function)
        except RuntimeError:  # There is no home folder to write in either, as on some clusters.
            numba.config.CACHE_DIR = str(_private_temporary_folder())  # type: ignore[attr-defined]
            compiled._cache = _MachineCode(function)
    return cast(Function, compiled)


class _MachineCode(FunctionCache):
    """Numba's cache, less the half second in which it loads a compiler that is not needed."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except (AttributeError, OSError):
            return super().load_overload(signature, context)


def _private_temporary_folder() -> Path:
    """Machine code is loaded from here, so no one else may write in it."""
    user = os.getuid() if hasattr(os, "getuid") else None  # On Windows each has a folder already.
    folder = Path(tempfile.gettempdir()) / f"geocarbon-compiled-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if user is not None and (status.st_uid != user or status.st_mode & 0o077):
        raise PermissionError(folder)
    return folder


@cache
def _imports_digest(module: str) -> str:
    """Of the source of all our modules that a module imports, directly or not."""
    seen, pending = {module}, [module]
    while pending:
        imported = {name.decode() for name in _IMPORT.findall(_source(pending.pop()))}
        pending += imported - seen
        seen |= imported
    return hashlib.sha256(b"".join(map(_source, sorted(seen - {module})))).hexdigest()[:8]


@cache
def _source(module: str) -> bytes:
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""


def inlined(function: Function) -> Function:
    """A small step of a kernel that takes arrays but makes none, at no cost for the call."""
    # Without Numba's runtime, passing an array counts no references.
    options: dict[str, Any] = {"_nrt": False, "forceinline": True, "error_model": "numpy"}
    return cast(Function, numba.njit(**options)(function))


@inlined
def at(values: Any, position: int) -> Any:
    """`values[position]` in a kernel, without the cost of allowing for a negative position."""
    return values[numba.uint64(position)]


@inlined
def put(values: Any, position: int, value: Any) -> None:
    """The assignment that goes with `at`."""
    values[numba.uint64(position)] = value


def _prefetch(typing: Any, values: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(values)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(start, [arguments[1]]), cgutils.voidptr_t)
        # To be read, kept in every level of the cache, as data.
        hints = [cgutils.int32_t(value) for value in (0, 3, 1)]
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(hint.type for hint in hints)])
        instruction = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(instruction, [address, *hints])
        return context.get_dummy_value()

    return numba.void(values, numba.int64), generate


# In a kernel, `prefetch(values, position)` asks for a value ahead of its use. Any position is safe.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)  # type: ignore[assignment]
