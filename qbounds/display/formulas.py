"""Numbered equations, made from what SymPy has derived."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from qbounds.errors import ModelError


@dataclass(frozen=True, repr=False)
class Equation:
    """One or more lines with a number, as made by `equation` or `equations`.

    Examples
    --------
    >>> equation("W", "1/(1 - r)", number="1.1").latex
    'W = 1/(1 - r)'
    """

    latex: str
    text: str
    number: str | None

    def _repr_latex_(self) -> str:
        tag = "" if self.number is None else rf" \tag{{{self.number}}}"
        return f"$${self.latex}{tag}$$"

    def __repr__(self) -> str:
        return self.text if self.number is None else f"{self.text}    ({self.number})"


def equation(*sides: Any, number: str | None = None, relation: str = "=") -> Equation:
    r"""Display a result with its left-hand side. Leave it on a cell's last line to show it.

    Parameters
    ----------
    sides
        Two or more, each a SymPy expression or a string of LaTeX.
    number
        The equation's number, such as ``"3.4"``.
    relation
        The LaTeX that stands between the sides, such as ``r"\le"``.

    Examples
    --------
    >>> import sympy
    >>> rho = sympy.Symbol("rho")
    >>> equation("L", rho / (1 - rho), number="1.7")
    L = rho/(1 - rho)    (1.7)
    """
    if len(sides) < 2:
        raise ModelError(f"an equation needs at least two sides, not {sides!r}")
    between = f" {relation} "
    return Equation(between.join(map(_latex, sides)), between.join(map(str, sides)), number)


def equations(
    lines: Mapping[Any, Any] | Iterable[tuple[Any, Any]],
    *,
    number: str | None = None,
    relation: str = "=",
) -> Equation:
    """Display several results, one above another, under one number.

    Parameters
    ----------
    lines
        Each left-hand side with its right-hand side, as `sympy.solve` returns them.
    number, relation
        As for `equation`.

    Examples
    --------
    >>> equations({"x": 1, "y": 2}, number="1.2")
    x = 1
    y = 2    (1.2)
    """
    pairs = list(lines.items() if isinstance(lines, Mapping) else lines)
    if not pairs:
        raise ModelError("lines is empty, so there is nothing to display")
    rows = (f"{_latex(left)} &{relation} {_latex(right)}" for left, right in pairs)
    latex = r"\begin{aligned}" + r" \\[0.5ex] ".join(rows) + r"\end{aligned}"
    text = "\n".join(f"{left} {relation} {right}" for left, right in pairs)
    return Equation(latex, text, number)


def _latex(side: Any) -> str:
    if isinstance(side, str):
        return side
    import sympy

    return sympy.latex(side)
