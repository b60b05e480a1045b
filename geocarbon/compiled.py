"""The one way in which hot loops are compiled, and their machine code is kept between runs.

Numba's own cache watches only the file of a kernel, though it compiles in constants and functions
from other files. Ours names each piece of machine code by a hash of all that went into it. It
rests on parts of Numba that are not public; where they fail, kernels are compiled in each run.
"""

import hashlib
import inspect
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# What comes from these is known by its name and the library's version.
_LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}


def kernel(function: Function) -> Function:
    """Compile on first use, without the interpreter lock, and keep the machine code on disk."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    if hasattr(compiled, "_cache"):
        compiled._cache = _KernelCache(function)
    return cast(Function, compiled)


class _KernelCache:
    """A file for each version of a kernel. There is no index, so writers cannot clash."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._paths: dict[Any, Path] = {}

    @property
    def cache_path(self) -> Path | None:
        return _cache_folder()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The stored kernel, or None, which has Numba compile it."""
        with suppress(Exception):
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            if folder := _cache_folder():
                key = _key(self._function, signature, context.codegen().magic_tuple())
                path = self._paths[signature] = folder / f"{self._function.__name__}-{key}.nbc"
                stored = pickle.loads(path.read_bytes())
                # This spares the half second in which Numba would load its whole compiler.
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *stored)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            from numba.core.serialize import dumps

            if result.library.has_dynamic_globals:  # Addresses hold in this process only.
                return
            path = self._paths[signature]
            partial = path.with_name(f"{uuid.uuid4().hex}.partial")
            try:
                partial.write_bytes(dumps(result._reduce()))
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def flush(self) -> None:
        """Numba asks for this before it compiles anew. Nothing stored is ever stale."""


def _key(*parts: Any) -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    options = [repr(getattr(numba.config, name)) for name in ("BOUNDSCHECK", "OPT")]
    words = _content((parts, versions, options, _source(__file__)), set())
    return hashlib.sha256("\0".join(words).encode()).hexdigest()[:24]


def _content(value: Any, seen: set[Any]) -> Iterator[str]:
    """Words that change whenever the machine code made from `value` would."""
    yield type(value).__name__
    if type(value) in (int, float, str, bool, type(None)):
        yield repr(value)
    elif isinstance(value, numba.types.Type):
        yield str(value)
        # The name of a named tuple's type does not tell the order of its fields.
        parts = getattr(value, "instance_class", None), getattr(value, "types", None)
        yield from _content(parts, seen)
    elif numba.extending.is_jitted(value):
        yield from _content((value.py_func, sorted(value.targetoptions.items())), seen)
    elif type(value) is type(prefetch):
        # An intrinsic may stand on types and operators that its file registers with Numba.
        definition = inspect.unwrap(cast(Any, value))
        yield _source(definition.__code__.co_filename)
        yield from _content(definition, seen)
    elif isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__qualname__}"
        if value not in seen and not _is_library(value.__module__):
            seen.add(value)
            yield from _content(_function_parts(value), seen)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames))
        yield from _content(value.co_consts, seen)
    elif isinstance(value, type):
        yield f"{value.__module__}.{value.__qualname__}"
        names = "_fields", "_field_defaults", "__members__"
        yield repr([getattr(value, name, None) for name in names])
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, tuple | list):
        yield f"{len(value)}{getattr(value, '_fields', '')}"
        for item in value:
            yield from _content(item, seen)
    elif isinstance(value, frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, ModuleType):
        yield value.__name__
    else:
        yield repr(value)


def _function_parts(function: FunctionType) -> list[Any]:
    """Its code, less the docstring, and every value from outside that the code names."""
    code = function.__code__
    constants = [None if value is function.__doc__ else value for value in code.co_consts]
    names = sorted(_names(code))
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__globals__[name] for name in names if name in function.__globals__]
    modules = set()
    for value in values:  # The list grows, for names such as `package.module.CONSTANT`.
        if isinstance(value, ModuleType) and value not in modules:
            modules.add(value)
            if not _is_library(value.__name__):
                values += [vars(value)[name] for name in names if name in vars(value)]
    return [code.replace(co_consts=tuple(constants)), function.__defaults__, values]


def _names(code: CodeType) -> set[str]:
    inner = (_names(value) for value in code.co_consts if isinstance(value, CodeType))
    return set(code.co_names).union(*inner)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


@cache
def _source(path: str) -> str:
    return Path(path).read_text(encoding="utf-8")


@cache
def _cache_folder() -> Path | None:
    """The first of the usual places that can be written in."""
    for place in (_chosen_folder, _package_folder, _user_folder, _private_temporary_folder):
        with suppress(OSError, RuntimeError):
            if folder := place():
                folder.mkdir(parents=True, exist_ok=True)
                # On Windows, `tempfile` would try a forbidden folder over and over.
                probe = folder / f"{uuid.uuid4().hex}.partial"
                probe.touch()
                probe.unlink()
                return folder
    return None


def _chosen_folder() -> Path | None:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen).absolute() / "geocarbon" if chosen else None


def _package_folder() -> Path:
    return Path(__file__).parent / "__pycache__"


def _user_folder() -> Path:
    named = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    return Path(named or Path.home() / ".cache") / "geocarbon" / "kernels"


def _private_temporary_folder() -> Path:
    """Machine code is loaded from here, so no one else may write in it."""
    user = os.getuid() if hasattr(os, "getuid") else None  # On Windows each has a folder already.
    folder = Path(tempfile.gettempdir()) / f"geocarbon-compiled-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if user is not None and (status.st_uid != user or status.st_mode & 0o077):
        raise PermissionError(folder)
    return folder


def inlined(function: Function) -> Function:
    """A small step of a kernel that takes arrays but makes none, at no cost for the call."""
    # Without Numba's runtime, passing an array counts no references.
    options: dict[str, Any] = {"_nrt": False, "forceinline": True, "error_model": "numpy"}
    # Unlike `njit`, this compiles no copy for each constant argument, and none for Python to call.
    return register_jitable(**options)(function)


@inlined
def at(values: Any, position: int) -> Any:
    """`values[position]` in a kernel, without the cost of allowing for a negative position."""
    return values[numba.uint64(position)]


@inlined
def put(values: Any, position: int, value: Any) -> None:
    """The assignment that goes with `at`."""
    values[numba.uint64(position)] = value


def ask_for(builder: Any, pointer: Any) -> None:
    """Emit the instruction that fetches what `pointer` points at into the processor's cache."""
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    # To be read, kept in every level of the cache, as data.
    hints = [cgutils.int32_t(value) for value in (0, 3, 1)]
    kind = ir.FunctionType(ir.VoidType(), [address.type, *(hint.type for hint in hints)])
    instruction = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(instruction, [address, *hints])


def _prefetch(typing: Any, values: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(values)(context, builder, arguments[0]).data
        ask_for(builder, builder.gep(start, [arguments[1]]))
        return context.get_dummy_value()

    return numba.void(values, numba.int64), generate


# In a kernel, `prefetch(values, position)` asks for a value ahead of its use. Any position is safe.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)  # type: ignore[assignment]


def _leading_zeros(typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], cgutils.false_bit)

    return numba.int64(numba.int64), generate


# In a kernel, how many of an integer's 64 bits are zero before the first one.
leading_zeros: Callable[[int], int] = intrinsic(_leading_zeros)  # type: ignore[assignment]
