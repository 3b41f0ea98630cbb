"""The book's plot style."""

from pathlib import Path

import matplotlib.style


def use_style() -> None:
    """Make Matplotlib draw in the book's style, in which lines differ in dashes and in colour.

    Examples
    --------
    >>> use_style()
    """
    matplotlib.style.use(Path(__file__).with_name("book.mplstyle"))
