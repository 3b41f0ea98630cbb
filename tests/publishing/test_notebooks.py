"""Stored outputs, the plain copies of the chapters, and the reader's edits."""

import os
import re
import subprocess
from types import SimpleNamespace

import nbformat
import pytest
from docutils import nodes
from docutils.core import publish_doctree
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from publishing import BOOK, PublishingError, build, cells, lite, notebooks, outputs, reader
from publishing.paper_tables import fit_large_tables
from publishing.plain import markdown, plain


@pytest.fixture
def stored(monkeypatch):
    monkeypatch.setenv("QBOUNDS_OUTPUTS", "stored")


def test_the_fingerprint_follows_the_source_and_ignores_bytecode(tmp_path):
    (tmp_path / "solver.py").write_bytes(b"x = 1\n")
    before = outputs.fingerprint(tmp_path)
    (tmp_path / "solver.pyc").write_text("compiled")
    (tmp_path / "solver.py").write_bytes(b"x = 1\r\n")
    assert outputs.fingerprint(tmp_path) == before
    (tmp_path / "solver.py").write_text("x = 2")
    assert outputs.fingerprint(tmp_path) != before


def test_a_page_never_shows_numbers_from_older_code(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("QBOUNDS_OUTPUTS", raising=False)
    monkeypatch.setattr(outputs, "BOOK", tmp_path)
    monkeypatch.setattr(outputs, "BUILD", tmp_path / "build")
    path, number = tmp_path / "page.ipynb", tmp_path / "number"
    nbformat.write(
        new_notebook(cells=[new_markdown_cell("a"), new_code_cell("open('number').read()")]), path
    )

    def shown():
        return outputs.current(path).cells[1].outputs[0].data["text/plain"]

    number.write_text("1")
    outputs.refresh([path])
    number.write_text("2")  # stands for a result that changes with the library
    path.write_text(path.read_text().replace('"a"', '"new prose"'))
    source = path.read_bytes()
    assert shown() == "'1'"
    monkeypatch.setattr(outputs, "library", lambda: "changed")
    assert shown() == shown() == "'2'" and path.read_bytes() == source
    assert capsys.readouterr().out.count("Running") == 2


def test_a_failed_build_is_not_remembered(tmp_path, monkeypatch):
    def fail(command, **_):
        raise subprocess.CalledProcessError(1, command)

    (tmp_path / "_build" / ".doctrees").mkdir(parents=True)
    monkeypatch.setattr(build, "BUILD", tmp_path / "_build")
    monkeypatch.setattr(subprocess, "run", fail)
    with pytest.raises(subprocess.CalledProcessError):
        build.html()
    assert not (tmp_path / "_build" / ".doctrees").exists()


def test_the_pdf_names_the_packages_that_it_lacks(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(
        PublishingError, match="apt-get install texlive-xetex latexmk texlive-latex-extra"
    ):
        build.pdf()


def test_a_reference_in_its_own_words_keeps_them():
    assert (
        markdown("(there)=\n## There\n\nSee {ref}`that part <there>`.")
        == "## There\n\nSee that part."
    )


def test_plain_markdown():
    text = "```{prf:lemma} A fact\n:label: x\n\nBy {prf:ref}`sandwich` {cite:p}`lui1993`.\n```"
    assert markdown(text) == "> **Lemma: A fact**\n>\n> By “The sandwich” (Lui et al., 1993)."


@pytest.mark.parametrize("path", notebooks(), ids=lambda path: path.stem)
def test_a_plain_copy_has_no_raw_directive_and_the_same_code(stored, path):
    copy = plain(path)
    nbformat.validate(copy)
    prose = "\n".join(cell.source for cell in copy.cells if cell.cell_type == "markdown")
    assert re.findall(r"```\{.*|\{[\w:]+\}`.*|^:\w+:.*", prose, re.MULTILINE) == []
    code = [
        [c.source for c in nb.cells if c.cell_type == "code"]
        for nb in (copy, cells.for_readers(outputs.read(path)))
    ]
    assert sorted(code[0]) == sorted(code[1])
    nbformat.validate(lite.for_browser(path))


def test_a_plain_copy_folds_its_solutions_away_at_the_end(stored):
    copy = plain(BOOK / "case_study.ipynb").cells
    heading = next(i for i, cell in enumerate(copy) if cell.source == "## Solutions")
    before, after = ("".join(c.source for c in part) for part in (copy[:heading], copy[heading:]))
    assert before.count("### Exercise") == after.count("### Solution to") == 6
    assert "bunched = " in after and "bunched = " not in before
    assert copy[heading].metadata["jp-MarkdownHeadingCollapsed"]
    assert not any(cell.get("outputs") for cell in copy[heading:])


@pytest.mark.skipif(not os.environ.get("QBOUNDS_SLOW_TESTS"), reason="set QBOUNDS_SLOW_TESTS=1")
@pytest.mark.parametrize("path", notebooks(), ids=lambda path: path.stem)
def test_the_browsers_copy_runs_without_numba(stored, path, tmp_path):
    notebook = lite.for_browser(path)
    notebook.cells = [cell for cell in notebook.cells if cell.source != lite.INSTALL]
    outputs.execute(notebook, tmp_path, QBOUNDS_NUMBA="0")
    shown = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert shown and [output.text for output in shown if output.get("name") == "stderr"] == []


def test_a_readers_edits_survive_and_unedited_chapters_are_renewed(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "notebooks", lambda: notebooks()[:3])
    assert reader.copy_chapters(tmp_path) == []
    edited, damaged, untouched = sorted(tmp_path.rglob("*.ipynb"))
    edited.write_text(edited.read_text("utf-8").replace("import", "import  ", 1), "utf-8")
    damaged.write_text("{")
    theirs = edited.read_bytes()
    assert reader.copy_chapters(tmp_path) == []

    monkeypatch.setattr(reader, "plain", lambda path: plain(path, "a_new_edition = True"))
    assert reader.copy_chapters(tmp_path) == [edited, damaged]
    assert (edited.read_bytes(), damaged.read_text()) == (theirs, "{")
    assert "a_new_edition" in untouched.read_text("utf-8")


@pytest.mark.parametrize(("builder", "fitted"), [("latex", True), ("html", False)])
def test_a_large_table_gets_widths_on_paper_only(builder, fitted):
    tree = publish_doctree(".. csv-table::\n\n" + f"   7, {'word ' * 30}\n" * 40)
    fit_large_tables(SimpleNamespace(builder=SimpleNamespace(format=builder)), tree, "")
    narrow, wide = (spec["colwidth"] for spec in tree.findall(nodes.colspec))
    assert ("colwidths-given" in tree[0]["classes"]) == (wide > 5 * narrow) == fitted
