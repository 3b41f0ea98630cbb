"""What the assignments' test cells use. Keep this file beside the notebook."""

import sys
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import sympy as sp

import qbounds

_LIBRARY = str(Path(qbounds.__file__).parent)


class Wrong(AssertionError):
    """A failed check. Its message goes into the feedback, so it must not give the answer away."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise Wrong(message)


def close(found: Any, expected: Any, message: str, rtol: float = 1e-7) -> None:
    """Require numbers, or arrays of one shape, that agree to a relative tolerance."""
    found, expected = np.asarray(found, dtype=float), np.asarray(expected, dtype=float)
    noise = 1e-12 * np.abs(expected).max()
    require(found.shape == expected.shape and np.allclose(found, expected, rtol, noise), message)


def same(found: Any, expected: Any, message: str) -> None:
    """Require two SymPy expressions that are equal, in whatever form they are written."""
    gap = sp.sympify(found, strict=True) - expected
    require(
        gap.free_symbols <= sp.sympify(expected).free_symbols, f"{message} (check your symbols)"
    )
    # SymPy cannot simplify every true identity, so agreement at several points counts too.
    symbols, rng = sorted(gap.free_symbols, key=str), np.random.default_rng(0)
    points = ({s: sp.Rational(int(rng.integers(5, 45)), 100) for s in symbols} for _ in range(5))
    require(sp.simplify(gap) == 0 or all(abs(gap.subs(p).evalf()) < 1e-10 for p in points), message)


def own_work(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, and require that no code of qbounds runs meanwhile."""
    used = []

    def watch(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and frame.f_code.co_filename.startswith(_LIBRARY):
            used.append(frame.f_code.co_name)

    before = sys.gettrace()
    sys.settrace(watch)
    try:
        result = function(*arguments)
    finally:
        sys.settrace(before)
    require(not used, "this solver must be your own, but it calls qbounds")
    return result
