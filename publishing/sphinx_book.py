"""A Sphinx extension that gives each page current outputs, and a plain notebook to download."""

import re
from pathlib import Path
from typing import Any

import nbformat
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config

from publishing import ROOT, cells, notebooks, outputs
from publishing.paper_tables import fit_large_tables
from publishing.plain import plain
from publishing.sphinx_lookup import INDEX_PAGE

_HOW_TO_INSTALL = """\
*This notebook needs the `qbounds` package, which is not on PyPI. In a copy of the book's
repository, run `pip install ".[book]"`. Or give pip `"qbounds[book] @ git+URL"`, with that
repository's URL.*"""


def configure(app: Sphinx, config: Config) -> None:
    # Sphinx reads every page again when this value changes.
    config.qbounds_fingerprint = outputs.library()
    outputs.bring_up_to_date(notebooks())


def for_paper(text: str) -> str:
    """TeX numbers the chapters itself."""
    text = re.sub(r"\A# [\d.]+ ", "# ", text)
    return text.replace("{prf:proof}", "{admonition} Proof")  # or its box would have no title


def free_the_tags(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Sphinx wraps a formula in an environment that allows no tag, so wrap it here instead."""
    for formula in tree.findall(nodes.math_block):
        if r"\tag{" in formula.astext() and not formula.get("nowrap"):
            wrapped = rf"\begin{{equation*}}{formula.astext().strip()}\end{{equation*}}"
            formula[:] = [nodes.Text(wrapped)]
            formula["nowrap"] = formula["no-wrap"] = True


def supply_outputs(app: Sphinx, page: str, source: list[str]) -> None:
    path, on_paper = ROOT / f"{page}.ipynb", app.builder.format == "latex"
    if not path.exists():
        if on_paper and page == "book/survey/index":  # its own headings would take 6.1 and 6.2
            source[0] = re.sub(r"^## (.*)", r"**\1**", for_paper(source[0]), flags=re.MULTILINE)
        if on_paper and page == "book/appendices/notation":  # from here on, chapters are lettered
            source[0] = f"```{{raw}} latex\n\\appendix\n```\n\n{source[0]}"
        if on_paper and page == INDEX_PAGE:  # TeX makes its own, with page numbers
            source[0] = ""
        return
    notebook = cells.for_readers(outputs.current(path))
    # Paper cannot unfold a cell. A page keeps even a prose cell's code, so that it can be run.
    renamed = {"hide-input": "remove-input"} if on_paper else {"remove-input": "prose"}
    for cell in notebook.cells:
        cell.metadata["tags"] = [renamed.get(tag, tag) for tag in cell.metadata.get("tags", [])]
        if cell.cell_type == "markdown":
            # An exercise's title is set in brackets, so its marks lose theirs.
            text = re.sub(r"(\{exercise\} .*) \((.*)\)$", r"\1 · \2", cell.source, flags=re.M)
            cell.source = for_paper(text) if on_paper else text
        for output in cell.get("outputs", []):
            if frames := output.get("metadata", {}).pop(outputs.FRAMES, None):
                output.data["text/html"] = frames
    source[0] = nbformat.writes(notebook)


def describe_page(app: Sphinx, page: str, _: str, context: dict[str, Any], tree: object) -> None:
    if "body" in context:
        # For screen readers: a label would hide a fold's own text, and a list needs list items.
        body = context["body"].replace(' aria-label="Toggle hidden content"', "")
        # A table that scrolls sideways must be within reach of the keyboard.
        body = body.replace('table-container">', 'table-container" tabindex="0">')
        context["body"] = body.replace('role="doc-biblioentry"', 'role="listitem"')
    if (ROOT / f"{page}.ipynb").exists():
        name = f"{page.removeprefix('book/')}.ipynb"
        context["metatags"] += f'<meta name="qbounds-notebook" content="{name}">'
        for script in ("edits.js", "launch.js", "guess.js"):
            app.add_js_file(script, loading_method="defer")


def write_downloads(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        for path in notebooks():
            notebook = plain(path)
            notebook.cells.insert(1, nbformat.v4.new_markdown_cell(_HOW_TO_INSTALL, id="install"))
            nbformat.write(notebook, Path(app.outdir, "_sources", path.relative_to(ROOT)))


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_config_value("qbounds_fingerprint", "", "env")
    app.connect("config-inited", configure)
    app.connect("source-read", supply_outputs)
    app.connect("doctree-resolved", free_the_tags)
    app.connect("doctree-resolved", fit_large_tables)
    app.connect("html-page-context", describe_page)
    app.connect("build-finished", write_downloads)
    return {"parallel_read_safe": True}
