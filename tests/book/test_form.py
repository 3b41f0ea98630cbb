"""What every chapter must have, read from its source."""

import ast
import re
import symtable
from collections import defaultdict

import pytest

from publishing import BOOK, cells, notebooks, outputs

CHAPTERS = [path for path in notebooks() if path.stem not in ("index", "errata")]
each_page = pytest.mark.parametrize("path", notebooks(), ids=lambda path: path.stem)
each_chapter = pytest.mark.parametrize("path", CHAPTERS, ids=lambda path: path.stem)


def readers(path):
    return cells.for_readers(outputs.read(path))


def code(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def text_of(notebook):
    """Return the prose and the displayed formulas, typed or computed, in order."""
    parts = []
    for cell in notebook.cells:
        parts += [cell.source] * (cell.cell_type == "markdown")
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            parts.append(data.get("text/markdown", "") + data.get("text/latex", ""))
    return "\n\n".join(parts)


def names(source):
    """Return the global names that a cell binds, and those that it needs from other cells."""
    top = symtable.symtable(source, "cell", "exec")
    bound = {s.get_name() for s in top.get_symbols() if s.is_assigned() or s.is_imported()}
    used, scopes = set(), [top]
    for scope in scopes:
        used |= {s.get_name() for s in scope.get_symbols() if s.is_referenced() and s.is_global()}
        scopes += scope.get_children()
    return bound, used - bound


def bound_by(source, kind):
    """Return the names that the cell's own imports, or its own loops, bind."""
    found = set()
    for node in ast.parse(source).body:
        if kind == "import" and isinstance(node, ast.Import | ast.ImportFrom):
            found |= names(ast.unparse(node))[0]
        if kind == "loop" and isinstance(node, ast.For):
            found |= {name.id for name in ast.walk(node.target) if isinstance(name, ast.Name)}
    return found


@each_page
def test_checks_are_kept_from_the_reader(path):
    notebook = outputs.read(path)
    checks = [cell for cell in notebook.cells if "check" in cells.tags(cell)]
    assert checks and all("assert" in cell.source and not cell.outputs for cell in checks)
    for cell in code(readers(path)):
        assert not any(isinstance(n, ast.Assert) for n in ast.walk(ast.parse(cell.source))), (
            cell.source
        )


@each_page
def test_a_name_that_cells_share_is_bound_once_and_in_sight(path):
    all_cells, binders = code(outputs.read(path)), defaultdict(list)
    for cell in all_cells:
        for name in names(cell.source)[0]:
            binders[name].append(cell)
    faults = set()
    for cell in all_cells:
        for name in names(cell.source)[1] & set(binders):
            first, *others = binders[name]
            in_sight = cells.is_visible_code(first) or name in bound_by(first.source, "import")
            if others:
                faults.add(f"{name} is bound in {len(others) + 1} cells")
            elif name in bound_by(first.source, "loop"):
                faults.add(f"{name} is left over from a loop")
            elif cells.is_visible_code(cell) and not in_sight:
                faults.add(f"{name} comes from a hidden cell")
            elif "check" in cells.tags(first) - cells.tags(cell):
                faults.add(f"{name} comes from a check")
    assert sorted(faults) == []


@each_chapter
def test_equations_are_numbered_in_order_and_every_result_is_one(path):
    notebook = readers(path)
    page = re.match(r"# ([\d.]*\d)", notebook.cells[0].source)[1]
    numbers = re.findall(r"\\tag\{(.*?)\}", text_of(notebook))
    assert numbers and numbers == [f"{page}.{i + 1}" for i in range(len(numbers))]
    for cell in code(notebook):
        for output in cell.outputs:
            assert r"\tag{" in output.get("data", {}).get("text/latex", r"\tag{"), cell.source


def test_every_equation_that_is_pointed_to_is_in_the_book():
    texts = {path.stem: text_of(readers(path)) for path in notebooks()}
    texts |= {path.stem: path.read_text(encoding="utf-8") for path in BOOK.rglob("*.md")}
    numbers = set(re.findall(r"\\tag\{(.*?)\}", "".join(texts.values())))
    missing = []
    for page, text in texts.items():
        prose = re.sub(r"\$\$.*?\$\$|\$.*?\$|`[^`\n]*`|^\|.*?$", "", text, flags=re.DOTALL | re.M)
        pointed = re.findall(r"(?<!\w)\(([1-9](?:\.[1-9]\d?){1,2})\)", prose)
        missing += [f"{page}: ({number})" for number in pointed if number not in numbers]
    assert len(numbers) > 50 and missing == []


@each_chapter
def test_a_chapter_asks_the_reader_to_guess_to_try_and_to_practise(path):
    notebook = readers(path)
    text, is_section = text_of(notebook), path.parent != BOOK
    assert text.count("{admonition} Take a guess") == 1
    assert text.count("{admonition} Check yourself") >= (2 if is_section else 4)
    assert len(cells.prompts(notebook)) >= (2 if is_section else 3)
    assert text.count("```{index}") >= 3 and "## Summary" in text and "## Further reading" in text
    exercises = re.findall(r"\{exercise\} (.*)", text)
    assert (2 if is_section else 6) <= len(exercises) <= 8
    for title in exercises:
        assert re.search(r" \((easy|medium|hard), (pencil|keyboard)\)$", title)
    assert text.count("{dropdown} Hint") == text.count("{solution-start}") == len(exercises)
