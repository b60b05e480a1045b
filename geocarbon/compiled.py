"""The one way in which hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, without the interpreter lock, and keep the machine code on disk."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """A small step of a kernel that takes arrays but makes none, at no cost for the call."""
    # Without Numba's runtime, passing an array counts no references.
    options = {"_nrt": False, "forceinline": True, "error_model": "numpy"}
    return cast(Function, numba.njit(**options)(function))
