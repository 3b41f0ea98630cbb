"""Compile a hot loop with Numba when it is there, on first use."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

from qbounds._interruptible import interrupt_afterwards

Loop = TypeVar("Loop", bound=Callable[..., Any])

_helpers: list[Callable[..., Any]] = []


def helper(function: Loop) -> Loop:
    """Let compiled loops call this function. Keep it in their file, which their cache watches."""
    _helpers.append(function)
    return function


def compiled(loop: Loop) -> Loop:
    """Return the loop compiled, or as it is without Numba or under ``QBOUNDS_NUMBA=0``.

    A loop must draw no random numbers and use only exactly rounded arithmetic, so that both
    forms give the same result to the last bit.
    """
    return loop if os.environ.get("QBOUNDS_NUMBA") == "0" else _with_numba(loop)


@functools.cache
def _register(numba: Any, function: Callable[..., Any]) -> None:
    numba.extending.register_jitable(forceinline=True)(function)


@functools.cache
def _with_numba(loop: Callable[..., Any]) -> Any:
    try:
        import numba.extending
    except ImportError:
        return loop
    for function in _helpers:
        _register(numba, function)
    try:
        fast = numba.njit(cache=True, nogil=True)(loop)
    except RuntimeError:  # there is nowhere to write the cache
        fast = numba.njit(nogil=True)(loop)

    def call(*arguments: Any) -> Any:
        if fast.signatures:
            return fast(*arguments)
        # The first call loads or compiles, and LLVM's callbacks would swallow a Ctrl-C.
        with interrupt_afterwards():
            return fast(*arguments)

    return call
