"""Compile a hot loop with Numba when it is there, on first use."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

Loop = TypeVar("Loop", bound=Callable[..., Any])


def compiled(loop: Loop) -> Loop:
    """Return the loop compiled, or as it is without Numba or under ``QBOUNDS_NUMBA=0``.

    A loop must draw no random numbers and use only exactly rounded arithmetic, so that both
    forms give the same result to the last bit.
    """
    return loop if os.environ.get("QBOUNDS_NUMBA") == "0" else _with_numba(loop)


@functools.cache
def _with_numba(loop: Callable[..., Any]) -> Any:
    try:
        import numba
    except ImportError:
        return loop
    try:
        return numba.njit(cache=True, nogil=True)(loop)
    except RuntimeError:  # there is nowhere to write the cache
        return numba.njit(nogil=True)(loop)
