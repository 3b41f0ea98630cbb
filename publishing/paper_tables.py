"""Fit large tables to the PDF's pages. Left alone, they run off the right edge or the foot."""

import re

from docutils import nodes
from sphinx.application import Sphinx

_MANY_CELLS = 60
_LINE = 90  # characters
_MANY_COLUMNS = 5


def fit_large_tables(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Let each run on to the next page. Its cells then wrap only if its columns have widths."""
    if app.builder.format != "latex":
        return
    for table in list(tree.findall(nodes.table)):
        rows = [[cell.astext() for cell in row.children] for row in table.findall(nodes.row)]
        columns = list(zip(*rows, strict=False))
        is_wide = sum(max(map(len, column)) for column in columns) > _LINE
        # A formula's source says little about its width.
        has_formulas = table.next_node(nodes.math) is not None
        if not is_wide or has_formulas or len(rows) * len(columns) < _MANY_CELLS:
            continue
        table["classes"] = ["longtable", "colwidths-given"]
        for spec, column in zip(table.findall(nodes.colspec), columns, strict=True):
            spec["colwidth"] = _width(column)
        if len(columns) >= _MANY_COLUMNS:
            place = table.parent.index(table)
            table.parent.insert(place + 1, nodes.raw("", r"\endgroup", format="latex"))
            table.parent.insert(place, nodes.raw("", r"\begingroup\scriptsize", format="latex"))


def _width(column: tuple[str, ...]) -> int:
    """Allow for the longest word and the margins, and a little more for long text."""
    words = re.split(r"[ (]|\.(?=[a-z])", " ".join(column))
    return max(map(len, words)) + 4 + sum(map(len, column)) // len(column) // 3
