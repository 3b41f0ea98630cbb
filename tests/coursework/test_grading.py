"""One folder of awkward submissions, graded through the command with real kernels."""

import copy
import csv
import json
import subprocess
import sys
import unicodedata
from pathlib import Path

import nbformat
import pytest

from coursework.grading import grade
from coursework.release import CourseworkError, instructor_copy, release, student_copy
from coursework.tables import as_text
from coursework.workers import usual_timeout

ROOT, NAME, SEED = Path(__file__).parents[2], "a1_foundations", 5


def answered(**changes):
    notebook = student_copy(NAME, SEED)
    for cell, model in zip(notebook.cells, instructor_copy(NAME, SEED).cells, strict=True):
        if cell.metadata.nbgrader.solution:
            cell.source = model.source
        cell.source = changes.get(cell.id[3:].replace("-", "_"), cell.source)
    return notebook


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def graded(tmp_path_factory):
    inbox, output = tmp_path_factory.mktemp("inbox"), tmp_path_factory.mktemp("out") / "grades"
    good, stripped = answered(), answered()
    good.cells.insert(3, nbformat.v4.new_code_cell("close = None\nprint('ça marche')"))
    for cell in stripped.cells:
        cell.metadata = {}
    tampered = answered(solve="", small_desks="", large_desks="pass", decide="")
    tampered.cells = [cell for cell in tampered.cells if cell.id != "a1-slow-start"]
    looping = answered(solve="while True:\n    print('x' * 999)", decide="")
    looping.cells.insert(1, copy.deepcopy(looping.cells[0]))
    files = {
        unicodedata.normalize("NFD", "Zoë O'Neil/final (2).ipynb"): json.dumps(good).encode(
            "utf-16"
        ),
        "stripped.IPYNB.txt": json.dumps(stripped).encode("utf-8-sig"),
        "=cmd().ipynb": json.dumps(student_copy(NAME, SEED + 1)).encode(),
        "007.ipynb": json.dumps(tampered).encode(),
        "loop.ipynb": json.dumps(looping).encode(),
        "crash.ipynb": json.dumps(answered(solve="import os\nos._exit(1)")).encode(),
        "cut.ipynb": json.dumps(answered()).encode()[:900],
        "empty.ipynb": b"",
        "essay.pdf": b"%PDF-1.4 \xff\xfe",
        "packed.zip": b"PK\x03\x04",
        "other.ipynb": json.dumps(nbformat.v4.new_notebook()).encode(),
        "nothing/.DS_Store": b"",
    }
    for name, content in files.items():
        (inbox / name).parent.mkdir(exist_ok=True)
        (inbox / name).write_bytes(content)
    before = contents(inbox)
    command = [sys.executable, "-m", "coursework", "grade", inbox, "--output", output]
    subprocess.run([*command, f"--seed={SEED}", "--timeout=5"], cwd=ROOT, check=True)
    assert contents(inbox) == before
    with (output / "grades.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["student"]: row for row in csv.DictReader(file)}, output


@pytest.mark.parametrize(
    ("student", "score", "note"),
    [
        ("Zoë O'Neil", 80, ""),
        ("stripped.IPYNB", 80, ""),
        ("'=cmd()", 0, "--seed 6, not 5; it is blank"),
        ("'007", 25, "deleted and restored: a1-slow-start; edited and restored: a1-small-desks"),
        ("loop", 25, "a1-solve: it was still running after"),
        ("crash", 25, "a1-solve: it stopped the kernel"),
        ("cut", 0, "it is corrupt"),
        ("empty", 0, "the file is empty"),
        ("essay", 0, "not a notebook"),
        ("packed", 0, "not a zip archive"),
        ("other", 0, "none of the cells"),
        ("nothing", 0, "the folder is empty"),
    ],
)
def test_each_submission_gets_a_row_with_its_reason(graded, student, score, note):
    rows, output = graded
    row = rows[student]
    assert int(row["score"]) == score and note in row["notes"] and bool(note) == bool(row["notes"])
    assert len(rows) == 12 and (output / "feedback" / row["feedback"].removeprefix("'")).exists()


def test_feedback_gives_each_tests_marks_and_no_hidden_test(graded):
    text = (graded[1] / "feedback" / f"loop - {NAME}.txt").read_text(encoding="utf-8")
    assert (
        "15 of 15  a1-endless" in text and "0 of 15  a1-small-desks  name 'abandonment' is" in text
    )
    assert "build_chain" not in text


@pytest.mark.parametrize("name", ["=1+1", "+44", "-x", "@a", "\tb", "1e5", "3/4", "TRUE", "May 4"])
def test_a_name_that_a_spreadsheet_would_convert_is_marked_as_text(name):
    assert as_text(name) == f"'{name}"


@pytest.mark.parametrize("name", ["May Li", "Émile", "student7", "李明"])
def test_an_ordinary_name_is_left_alone(name):
    assert as_text(name) == name


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "a.ipynb").touch()
    before = contents(tmp_path)
    for call, message in [
        (lambda: grade(tmp_path / "in", tmp_path / "in" / "grades", 0, 5), "must not be changed"),
        (lambda: grade(tmp_path / "in", tmp_path, 0, 5), "not an empty folder"),
        (
            lambda: grade(tmp_path / "missing", tmp_path / "out", 0, 5),
            "not a folder of submissions",
        ),
        (lambda: release(tmp_path, 0), "not an empty folder"),
    ]:
        with pytest.raises(CourseworkError, match=message):
            call()
    assert contents(tmp_path) == before


def test_a_cell_gets_longer_without_numba(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: object())
    monkeypatch.delenv("QBOUNDS_NUMBA", raising=False)
    assert usual_timeout() == 60
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert usual_timeout() == 600
