"""Downloads, archives, the marker's sheet and the exports.

The names and columns are those in Canvas's and Moodle's source. Most tests put a marker that needs
no kernel in place of the real one: a notebook's score is the number written in its solver's cell.
"""

import csv
import functools
import io
import json
import os
import re
import signal
import stat
import subprocess
import sys
import threading
import time
import unicodedata
import zipfile
from pathlib import Path

import psutil
import pytest

from coursework import archives, sheet, workers
from coursework.archives import Allowance, ArchiveError
from coursework.grading import grade
from coursework.marking import Mark, Marked
from coursework.release import CourseworkError, student_copy
from coursework.report import HEADS

ROOT, A1, A2 = Path(__file__).parents[2], "a1_foundations", "a2_approximation"
JOSE = "José Núñez_123_assignsubmission_"


@functools.cache
def notebook(score=80, name=A1, code=""):
    copy = student_copy(name, 0)
    cells = [c for c in copy.cells if c.metadata.nbgrader.solution and c.cell_type == "code"]
    cells[0].source = f"# scores {score}\n{code}"
    return json.dumps(copy).encode()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


class Course:
    def __init__(self, folder):
        self.inbox, self.output, self.seen = folder / "in", folder / "grades", []
        self.sheet = self.output / "marks.csv"

    def mark(self, submission, seed, timeout):
        self.seen.append({name: path.read_bytes() for name, path in submission.files.items()})
        score = int(re.search(r"# scores (\d+)", repr(submission))[1])
        marks = [Mark("test", 80, score, ""), Mark("defence", 20, None, "=Because" * bool(score))]
        return Marked(submission, marks)

    def grade(self, files=None, entry="", timeout=5, **options):
        put(self.inbox, files or {})
        before = contents(self.inbox)
        grade(self.inbox / entry, self.output, 0, timeout, **options)
        assert contents(self.inbox) == before
        return self.rows("grades.csv")

    def rows(self, name):
        text = (self.output / name).read_text(encoding="utf-8-sig")
        return list(csv.DictReader(io.StringIO(text)))

    def totals(self):
        return {row["student"]: row["total"] for row in self.rows("totals.csv")}

    def enter(self, *entries, separator=",", encoding="utf-8-sig", reverse=False):
        rows = self.rows("marks.csv")
        for row, entry in zip(rows, entries, strict=False):
            row.update(entry if isinstance(entry, dict) else {"mark": entry})
        order = -1 if reverse else 1
        with self.sheet.open("w", encoding=encoding, errors="replace", newline="") as file:
            table = csv.DictWriter(file, list(rows[0])[::order], delimiter=separator)
            table.writeheader()
            table.writerows(rows[::order])


@pytest.fixture
def course(tmp_path, monkeypatch):
    course = Course(tmp_path)
    monkeypatch.setattr(workers, "mark_submission", course.mark)
    monkeypatch.setattr(sheet, "_local_separator", lambda: ",")
    return course


def canvas():
    return {
        "doejane_12345_67890_a1.ipynb": notebook(70),
        "doejane_12345_67891_checks.py": b"",
        "doejane_12345_67892_report.pdf": b"%PDF",
        "doejane_12345_67893_helpers-1.py": b"mine",
        "núñezjosé_LATE_222_67900_work.zip": zipped(
            {"a1/a1.ipynb": notebook(60), "a1/d/x.csv": b"1"}
        ),
        "roster.csv": b"",
        ".DS_Store": b"",
    }


def moodle():
    return {
        f"{JOSE}file_/a1.ipynb": notebook(60),
        f"{JOSE}onlinetext_/onlinetext.html": b"<p>Hire 9, as 3 &lt; 4.</p><p>Thanks</p>",
        "Jane Doe_124_assignsubmission_file/a1.ipynb": notebook(70),
        "Li Wei_125_assignsubmission_file_my_a1.ipynb": notebook(50),
    }


def plain():
    return {"Jane Doe/a1.ipynb": notebook(70), "007.zip": zipped({"a1.ipynb": notebook(60)})}


def inside(folder, files):
    return {f"{folder}/{name}": content for name, content in files.items()}


WRAPPINGS = {
    "as it is": lambda files: (files, ""),
    "in two folders": lambda files: (inside("QT101/Week 3", files), ""),
    "zipped": lambda files: ({"QT101.zip": zipped(files)}, "QT101.zip"),
    "zipped by a Mac": lambda files: (
        {"x.zip": zipped(inside("QT101", files) | inside("__MACOSX/QT101", files))},
        "",
    ),
    "beside its zip": lambda files: ({"QT101.zip": zipped(files)} | inside("QT101", files), ""),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (canvas, [("doejane", "'12345", "70"), ("núñezjosé", "'222", "60")]),
        (
            moodle,
            [("Jane Doe", "'124", "70"), ("José Núñez", "'123", "60"), ("Li Wei", "'125", "50")],
        ),
        (plain, [("'007", "", "60"), ("Jane Doe", "", "70")]),
    ],
)
def test_a_download_gives_the_same_students_however_it_is_wrapped(
    course, files, expected, wrapping
):
    rows = course.grade(*WRAPPINGS[wrapping](files()))
    assert list(rows[0]) == HEADS and len(rows) == len(expected)
    found = course.rows("totals.csv")
    assert [(row["student"], row["id"], row[f"{A1} automatic"]) for row in found] == expected


@pytest.mark.parametrize(
    ("names", "students"),
    [
        ([f"Jane/{A1}/{A1}.ipynb", f"Jane/{A2}/{A2}.ipynb"], ["Jane"]),
        (["Jane/draft.ipynb", "Jane/final (2).ipynb", "README.txt"], ["Jane"]),
        (["Jane/jane_a1.ipynb", "Jane/jane_a2.ipynb"], ["Jane"]),
        (["Jane.ipynb", "Jane (1).ipynb", "Jane.pdf", "Bo.pdf"], ["Bo", "Jane"]),
        (["submissions/Jane/a1.ipynb"], ["Jane"]),
        (["Jane/a1.ipynb", "Jane/log_12_34_56.csv", "Bo/queue_2026_11_30.ipynb"], ["Bo", "Jane"]),
        (["Jane.ipynb", "log_12_34_56.csv"], ["Jane"]),
        (["राम_5_6_a1.ipynb", "Jane.ipynb"], ["Jane", "राम"]),
        (["a1_2027_11_x.ipynb", "a1_2027_12_y.json"], ["a1_2027_11_x", "a1_2027_12_y"]),
        (["LATE_anon_aB3de_77_a1.ipynb", "doe_late_5_6_a.ipynb"], ["anon_aB3de", "doe"]),
        (["doe_5_text.html", "roe_6_7_a1.ipynb", "index.html"], ["doe", "roe"]),
    ],
)
def test_whose_files_are_whose(course, names, students):
    course.grade({name: notebook() if name.endswith(("nb", "json")) else b"x" for name in names})
    assert list(course.totals()) == students


def test_a_students_own_zip_is_one_student_and_plain_turns_off_guessing(course):
    course.grade({"Jane.zip": zipped({"a1/a1.ipynb": notebook(), "a1/checks.py": b""})}, "Jane.zip")
    course.grade({"b/Bo/mine.ipynb": notebook(), "b/Bo/other.ipynb": notebook(5)}, "b", plain=True)
    assert list(course.totals()) == ["Bo", "Jane"]


def test_modules_and_data_reach_the_kernel_and_writing_reaches_the_marker(course):
    loose = {"Bo.ipynb": notebook(code="import tools"), "tools.py": b"t"}
    course.grade(canvas() | moodle() | loose, jobs=1)
    assert {"d/x.csv": b"1"}.items() <= next(f for f in course.seen if "d/x.csv" in f).items()
    assert {"tools.py": b"t"} in course.seen
    assert any(files.get("helpers.py") == b"mine" for files in course.seen)
    assert not any("checks.py" in files or "roster.csv" in files for files in course.seen)
    rows = {row["student"]: row for row in course.rows("marks.csv")}
    assert "Hire 9, as 3 < 4. Thanks" in rows["José Núñez"]["writing"]
    assert rows["núñezjosé"]["notes"] == "late" and "report.pdf" in rows["doejane"]["writing"]
    assert (course.output / f"to-read/doejane - {A1}/report.pdf").read_bytes() == b"%PDF"


def test_the_latest_version_with_work_in_it_counts_unless_the_marker_chooses(course):
    scores = {"doe_1_10_a.ipynb": 80, "doe_1_11_b.ipynb": 40, "doe_1_12_c.ipynb": 0}
    rows = course.grade({name: notebook(score) for name, score in scores.items()})
    assert ["this one counts" in row["notes"] for row in rows] == [False, True, False]
    assert "doe_1_11_b.ipynb does" in rows[0]["notes"]
    course.enter("10", "12")
    assert course.grade() and course.totals() == {"doe": "52"}
    course.enter({"use": "x"})
    assert course.grade() and course.totals() == {"doe": "90"}


def test_a_new_version_does_not_inherit_the_old_mark(course):
    course.grade({"Jane/a1.ipynb": notebook(70)})
    course.enter("15")
    rows = course.grade({"Jane/a1.ipynb": notebook(60)})
    assert "needs its own mark (another was given 15)" in rows[1]["notes"]
    assert course.totals() == {"Jane": ""}


@pytest.mark.parametrize("order", ["121", "212"])
def test_a_mended_module_is_a_new_version_in_whatever_order_the_downloads_come(course, order):
    same = notebook(code="import helpers")
    put(course.inbox / "1", {"doe_1_10_a.ipynb": same, "doe_1_11_helpers.py": b"wrong"})
    put(course.inbox / "2", {"doe_LATE_1_20_a.ipynb": same, "doe_LATE_1_21_helpers-1.py": b"right"})
    for entry in order:
        first, second = (course.grade(entry=entry) * 2)[:2]
    assert "does not count" in first["notes"] and "late" not in first["notes"]
    assert second["notes"] == "late; one of 2 versions: this one counts"
    assert len(course.seen) == len(course.rows("marks.csv")) == 2


def test_more_work_in_a_students_folder_makes_no_new_version_of_the_old(course):
    course.grade({"Jane/a1.ipynb": notebook(70)})
    course.enter("15")
    course.grade({"Jane/a2.ipynb": notebook(60, A2, "import tools"), "Jane/tools.py": b""})
    course.enter("15", "10")
    assert len(course.grade()) == 2 and course.totals() == {"Jane": "155"}


@pytest.mark.parametrize("order", ["12", "21"])
@pytest.mark.parametrize(("again", "task"), [("doe_LATE_1_20_a", "a1"), ("doe_1_20_a", "a2")])
def test_a_copy_that_comes_again_late_or_misfiled_still_counts(course, order, again, task):
    put(course.inbox, {"1/doe_1_10_a.ipynb": notebook(), f"2/{again}.ipynb": notebook()})
    for entry in order:
        (row,) = course.grade(entry=entry, assignment={"1": "a1", "2": task}[entry])
    note = f"the same file was also handed in for {A2}" if task == "a2" else ""
    assert (row["file"], row["notes"]) == ("doe_1_10_a.ipynb", note)


def counting(rows):
    """The scores of the versions that count."""
    return [row["score"] for row in rows if "this one counts" in row["notes"]]


@pytest.mark.parametrize(("task", "expected"), [("a1", "55"), ("a2", "80")])
def test_an_old_draft_counts_again_only_if_it_is_uploaded_to_its_own_assignment(
    course, capsys, task, expected
):
    for k, (score, where) in enumerate([(55, "a1"), (80, "a1"), (55, task)], start=1):
        course.grade({f"{k}/doe_1_{k}0_a.ipynb": notebook(score)}, str(k), assignment=where)
    for again in "321":
        assert counting(course.grade(entry=again)) == [expected]
    assert ("also handed in for" in capsys.readouterr().out) == (task == "a2")


def test_a_module_that_only_another_module_imports_makes_a_version(course):
    same = {"a1.ipynb": notebook(code="import helpers"), "helpers.py": b"from kit import solve"}
    for entry, text in [("1", b"wrong"), ("2", b"right"), ("1", b"wrong")]:
        rows = course.grade(inside(f"{entry}/Jane", same | {"kit/__init__.py": text}), entry)
    assert len(rows) == len(course.seen) == 2


def test_a_changed_report_beside_the_same_notebook_is_pointed_out(course, capsys):
    course.grade({"Jane/a1.ipynb": notebook(), "Jane/report.pdf": b"%PDF 1"})
    course.grade({"Jane/report.pdf": b"%PDF 2"})
    assert "Jane's report.pdf has changed" in capsys.readouterr().out


def test_a_report_counts_before_a_blank_notebook(course):
    course.grade({"1/doe_1_10_a.ipynb": notebook(0)}, "1")
    course.grade({"2/doe_1_20_a.pdf": b"%PDF"}, "2", assignment="a1")
    course.enter("0", "70")
    assert course.grade(entry="1") and course.totals() == {"doe": "70"}


@pytest.mark.parametrize(
    ("first", "export", "row"),
    [
        ("doejane_7_10_a.ipynb", "canvas", "doejane,7,,,,60"),
        ("Jane Doe_7_assignsubmission_file/a.ipynb", "moodle", "Participant 7,Jane Doe,60"),
    ],
)
@pytest.mark.parametrize("sent", ["a notebook", "a module"])
def test_work_that_comes_by_email_is_a_version_of_the_students(course, first, export, row, sent):
    original = notebook(50, code="import tools")
    course.grade({f"1/{first}": original}, "1")
    mail = {"Jane Doe.ipynb": notebook(50)}
    if sent == "a module":
        mail = {first: original, "tools.py": b"t"}
    course.grade(inside("2", mail), "2")
    course.enter("5", "10")
    course.grade(entry="1")
    assert list(course.totals().values()) == ["60"]
    assert row in (course.output / f"{export}-{A1}.csv").read_text().splitlines()[-1]
    assert (course.seen[-1] == {"tools.py": b"t"}) == (sent == "a module")


def test_a_misfiled_notebook_that_the_marker_chooses_gets_the_right_moodle_number(course):
    course.grade({"1/Jo_11_assignsubmission_file/a.ipynb": notebook(50)}, "1")
    course.grade({"2/Jo_61_assignsubmission_file/a.ipynb": notebook(70)}, "2", assignment="a2")
    course.enter("10", {"mark": "10", "use": "x"})
    course.grade(entry="2")
    (row,) = course.rows(f"moodle-{A1}.csv")
    assert (row["Identifier"], row["Grade"]) == ("Participant 11", "80")


def test_naming_the_assignment_leaves_a_plain_folders_other_work_alone(course, capsys):
    course.grade({"Jane/a1.ipynb": notebook(70), "Jane/a2.ipynb": notebook(60, A2), "Al.pdf": b""})
    assert "The work of Al is for no known assignment" in capsys.readouterr().out
    course.grade(assignment="a2")
    course.enter("10", "10", "45")
    assert course.grade(assignment="a2") and course.totals() == {"Al": "45", "Jane": "150"}


@pytest.mark.parametrize(
    "name", ["doe_LATE_1_20_report.pdf", "doe_1_assignsubmission_onlinetext/onlinetext.html"]
)
def test_a_download_with_no_notebook_needs_its_assignment_and_can_then_be_marked(course, name):
    with pytest.raises(CourseworkError, match="give --assignment"):
        course.grade({"late.zip": zipped({name: b"Hire 9"})}, "late.zip")
    with pytest.raises(CourseworkError, match=f"must be one of {A1}"):
        course.grade(entry="late.zip", assignment="a11")
    assert not course.output.exists()
    course.grade(entry="late.zip", assignment="a1")
    course.enter("55")
    assert course.grade(entry="late.zip", assignment="a1") and course.totals() == {"doe": "55"}


@pytest.mark.parametrize(
    ("pattern", "export"),
    [("{0}_{1}_{2}_a.ipynb", "canvas"), ("{0}_{2}_assignsubmission_file/a.ipynb", "moodle")],
)
@pytest.mark.parametrize("classmates", [1, 2])
def test_a_notebook_handed_in_for_another_assignment_changes_no_grade(
    course, capsys, pattern, export, classmates
):
    course.grade({"1/" + pattern.format("zoe", 1, 10): notebook(50)}, "1")
    course.enter("10")
    second = {pattern.format("zoe", 1, 20): notebook(80)}
    for k, name in enumerate(["al", "bo"][:classmates]):
        second[pattern.format(name, 2 + k, 21 + k)] = notebook(70, A2)
    rows = course.grade(inside("2", second), "2")
    if classmates == 1:  # one of each, so only the teacher can tell
        assert "grade it again with --assignment" in capsys.readouterr().out
        rows = course.grade(entry="2", assignment="a2")
    assert sum(f"was handed in for {A2}" in row["notes"] for row in rows) == 1
    assert course.totals()["zoe"] == "60"
    assert (course.output / f"{export}-{A1}.csv").read_text().count("zoe") == 1


def test_two_downloads_in_one_folder_are_judged_apart(course):
    first = {f"{name}_{k}_1{k}_a.ipynb": notebook() for k, name in enumerate(["al", "bo"], 1)}
    second = {"al_1_21_a.ipynb": notebook(70, A2), "bo_2_22_report.pdf": b"%PDF"}
    course.grade({"a1.zip": zipped(first), "a2.zip": zipped(second)})
    found = [(row["student"], row["assignment"]) for row in course.rows("marks.csv")]
    assert found == [("al", A1), ("al", A2), ("bo", A1), ("bo", A2)]
    assert not any("handed in for" in row["notes"] for row in course.rows("grades.csv"))


def test_the_marker_can_leave_out_what_was_graded_by_mistake(course):
    course.grade({"Al.ipynb": notebook(70), "Oops.ipynb": notebook(60, A2)})
    course.enter("10", "10")
    course.grade()
    course.enter("10", {"use": "no"})
    assert course.grade()[1]["notes"] == "the marker left it out"
    assert course.totals() == {"Al": "80"}
    assert "Oops" not in (course.output / f"canvas-{A2}.csv").read_text()


def test_a_deleted_row_and_a_code_page_are_reported(course, capsys):
    course.grade({"Al.ipynb": notebook(), "Zoë.ipynb": notebook()})
    heads, _, zoe = course.sheet.read_text(encoding="utf-8-sig").splitlines(keepends=True)
    course.sheet.write_text(heads + zoe, encoding="cp1252")
    course.grade()
    said = capsys.readouterr().out
    assert f"have no mark: Al ({A1})." in said and "Save it as CSV UTF-8" in said


def test_a_forgotten_seed_is_asked_for(course):
    put(course.inbox, {"Al.ipynb": json.dumps(student_copy(A1, 2031)).encode()})
    with pytest.raises(CourseworkError, match="--seed; these copies say that it is '2031'"):
        grade(course.inbox, course.output, None, 5)
    assert not course.output.exists()
    put(course.inbox, {"Al.ipynb": notebook()})
    grade(course.inbox, course.output, None, 5)
    assert course.rows("grades.csv")[0]["score"] == "80"


@pytest.mark.parametrize(
    ("separator", "encoding"),
    [(",", "utf-8-sig"), (";", "cp1252"), ("\t", "utf-16"), (",", "mac-roman"), (";", "cp1251")],
)
def test_a_second_run_only_adds_to_the_sheet_as_a_spreadsheet_saved_it(course, separator, encoding):
    course.grade(canvas())
    entries = "17,5", {"mark": " 20 ", "adjustment": "-10"}
    course.enter(*entries, separator=separator, encoding=encoding, reverse=True)
    saved = course.sheet.read_bytes()
    course.grade({"later/李明_LATE_333_70000_a1.ipynb": notebook(50)}, "later")
    extended = course.sheet.read_bytes()
    assert extended.startswith(saved) and extended.decode(encoding, "replace").count("key-") == 3
    assert course.totals() == {"doejane": "87.5", "núñezjosé": "70", "李明": ""}
    assert (course.output / f"canvas-{A1}.csv").read_text(encoding="utf-8").splitlines() == [
        f"Student,ID,SIS User ID,SIS Login ID,Section,{A1}",
        "Points Possible,,,,,100",
        "doejane,12345,,,,87.5",
        "núñezjosé,222,,,,70",
    ]
    course.grade()
    assert course.sheet.read_bytes() == extended and len(course.seen) == 3
    assert "Total: 87.5 of 100" in (course.output / f"feedback/doejane - {A1}.txt").read_text()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        *((mark, "not a number from 0 to 20") for mark in ("21", "-1", "nan", "15/20", "17-May")),
        ({"adjustment": "10%"}, "the adjustment '10%'"),
        ({"mark": "5", "key": ""}, "none that was given out"),
        ({"student": "Bo"}, "its key is that of Jane Doe"),
        ({"use": "perhaps"}, "put x"),
    ],
)
def test_a_bad_row_is_named(course, entry, message):
    course.grade(plain())
    course.enter("3", entry)
    saved = course.sheet.read_bytes()
    with pytest.raises(CourseworkError, match=rf"marks.csv, row 3 \(.*{message}"):
        course.grade()
    assert course.sheet.read_bytes() == saved


def test_a_locked_sheet_is_still_read(course, monkeypatch, capsys):
    course.grade(plain())
    course.enter("0", "20")
    real = Path.open

    def locked(path, mode="r", *rest, **options):
        if path == course.sheet and "r" not in mode:
            raise PermissionError
        return real(path, mode, *rest, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", locked)
        course.grade({"Bo.ipynb": notebook()})
    assert "is locked" in capsys.readouterr().out
    assert course.totals() == {"'007": "60", "Bo": "", "Jane Doe": "90"}
    assert course.grade() and len(course.rows("marks.csv")) == 3


def test_nobodys_edits_are_lost(course, tmp_path):
    course.grade(plain())
    (course.output / "grades.csv").write_text("mine")
    course.grade()
    assert (course.output / "grades (edited 1).csv").read_text() == "mine"
    put(tmp_path, {"old/grades.csv": b"released", "old/feedback/x.txt": b"12 of 20"})
    before = contents(tmp_path)
    for output, seed, message in [("old", 0, "not an empty"), ("grades", 1, "--seed 0, not 1")]:
        with pytest.raises(CourseworkError, match=message):
            grade(course.inbox, tmp_path / output, seed, 5)
    assert contents(tmp_path) == before


def test_moodle_gets_participant_numbers_and_a_term_is_one_row_a_student(course):
    course.grade(inside("1", moodle()), "1")
    course.grade({"2/Jane Doe_900_assignsubmission_file/x.ipynb": notebook(30, A2)}, "2")
    course.enter("10", "", "", "5")
    course.grade(entry="2")
    assert course.totals() == {"Jane Doe": "115", "José Núñez": "", "Li Wei": ""}
    for name, expected in {A1: ("Participant 124", "80"), A2: ("Participant 900", "35")}.items():
        (row,) = course.rows(f"moodle-{name}.csv")
        assert (row["Identifier"], row["Grade"]) == expected and "Last modified (grade)" in row


ENGLISH = """Identifier,Full name,Status,Grade,Maximum Grade,Last modified (grade),Feedback comments
Participant 123,José Núñez,Submitted for grading - 2 hours late,,10.00,-,- kept
Participant 124,Jane Doe,Submitted for grading,,10.00,-,
Participant 125,Somebody Else,No submission,,10.00,-,
"""
GERMAN = """ID,Name,Status,Bewertung,Bestwertung,Zuletzt geändert (Bewertung),Feedback
Teilnehmer/in123,José Núñez,Abgegeben - 2 Stunden später,"1,00","10,00",-,- kept
"""


@pytest.mark.parametrize(
    ("text", "note", "expected"), [(ENGLISH, "late: Moodle", "7.5"), (GERMAN, "später", "7,5")]
)
def test_moodles_worksheet_gives_lateness_and_comes_back_filled(
    course, tmp_path, text, note, expected
):
    put(tmp_path, {"w.csv": text.encode("utf-8-sig")})
    rows = course.grade(moodle(), worksheet=tmp_path / "w.csv")
    assert note in rows[1]["notes"] and not rows[0]["notes"]
    course.enter("", "15", "20")
    course.grade()
    heads, jose, *_ = csv.reader(io.StringIO(text))
    jose[3] = expected
    assert course.rows(f"moodle-{A1}.csv") == [dict(zip(heads, jose, strict=True))]


def test_each_moodle_version_keeps_its_own_lateness(course, tmp_path):
    put(tmp_path, {"1.csv": ENGLISH.replace(" - 2 hours late", "").encode()})
    put(tmp_path, {"2.csv": ENGLISH.encode()})
    for entry, score in [("1", 60), ("2", 70), ("1", 60)]:
        files = {f"{entry}/{JOSE}file_/a1.ipynb": notebook(score)}
        rows = course.grade(files, entry, worksheet=tmp_path / f"{entry}.csv")
    assert [row["notes"].startswith("late") for row in rows] == [False, True]


def test_a_worksheet_that_lies_in_the_download_is_found(course):
    rows = course.grade(moodle() | {"Grades-QT101.csv": ENGLISH.encode(), "other.csv": b"a,b"})
    assert rows[1]["notes"].startswith("late")


def test_students_text_is_never_a_formula(course):
    files = {"=1+1;=2.ipynb": notebook(), "@x_9_assignsubmission_onlinetext/o.html": b"=3;+4"}
    course.grade(files)
    course.enter("1", "2")
    course.grade()
    tables = list(course.output.glob("*.csv"))
    assert len(tables) == 4
    for path in tables:
        for separator in ",;":
            rows = csv.reader(io.StringIO(path.read_text("utf-8-sig")), delimiter=separator)
            assert not any(re.match("[=+@-].", cell) for row in rows for cell in row)


def test_work_that_could_not_be_run_has_no_total_and_is_tried_again(course, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(workers, "mark_submission", lambda *_: 1 / 0)
        assert "grade it again" in course.grade({"Bo.ipynb": notebook()})[0]["notes"]
        course.enter("10")
        assert course.grade() and course.totals() == {"Bo": ""}
    assert course.grade() and course.totals() == {"Bo": "90"}


def test_work_that_is_slow_only_in_company_is_run_again_alone(course, monkeypatch):
    together, calls = threading.Barrier(2, timeout=60), []

    def mark(submission, seed, timeout):
        calls.append((os.environ["OPENBLAS_NUM_THREADS"], timeout))
        if len(calls) > 2:
            return course.mark(submission, seed, timeout)
        together.wait()
        submission.notes.append("a1-solve: it was still running after 5 s")
        return Marked(submission, [Mark("test", 80, 0, "")])

    monkeypatch.setattr(workers, "mark_submission", mark)
    monkeypatch.setattr(workers, "slowdown", lambda: 3)
    rows = course.grade(plain(), jobs=2)
    assert [(row["score"], row["notes"]) for row in rows] == [("60", ""), ("70", "")]
    assert calls == [("1", 5), ("1", 5), ("1", 15), ("1", 15)]


def altered(content, offset, value):
    """Set two bytes of the last member's entry in an archive's directory."""
    at = content.rindex(b"PK\x01\x02") + offset
    return content[:at] + value.to_bytes(2, "little") + content[at + 2 :]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *((zipped({name: b""}), "outside") for name in ("../x", "/x", r"a\..\..\x", r"C:\x")),
        (zipped({"x": bytes(10**6 + 1)}), "limit of 1 MB"),
        (zipped({str(k): b"" for k in range(4)}), "limit of 3 files"),
        (altered(zipped({"x": b"secret"}), 8, 1), "password"),
        (altered(zipped({"x": b"x"}), 10, 9), "unusual"),
        (altered(zipped({"x": bytes(60_000)}), 24, 10), "corrupt"),  # it understates its size
        (zipped({"x": b"x" * 99})[:60], "corrupt"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_archive_is_refused_and_writes_next_to_nothing(tmp_path, content, message):
    put(tmp_path, {"a.zip": content})
    with pytest.raises(ArchiveError, match=message):
        archives.unpack(tmp_path / "a.zip", tmp_path / "deep" / "out", Allowance(1, 3))
    written = {path: data for path, data in contents(tmp_path).items() if data is not False}
    del written[tmp_path / "a.zip"]
    assert all(path.parent.name == "out" and len(data) <= 10 for path, data in written.items())


def test_names_from_any_system_are_unpacked_and_links_are_not(tmp_path):
    link = zipfile.ZipInfo("link")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    content = zipped({link: b"..", "MMMMMM": b"", "WWW": b"", r"d\nul.py": b"", "a:b": b""})
    content = content.replace(b"MMMMMM", unicodedata.normalize("NFD", "José").encode())
    put(tmp_path, {"a.zip": content.replace(b"WWW", "Zoë".encode("cp850"))})
    archives.unpack(tmp_path / "a.zip", tmp_path / "out", Allowance(1, 9))
    found = {path.relative_to(tmp_path / "out").as_posix() for path in contents(tmp_path / "out")}
    assert found == {"José", "Zoë", "d", "d/_nul.py", "a_b"}


def test_one_students_bad_archive_spoils_only_their_row(course):
    nested = notebook()
    for name in ("a1.ipynb", "1.zip", "2.zip", "3.zip"):
        nested = zipped({name: nested})
    rows = course.grade(canvas() | {"zed_7_8_a.zip": nested})
    assert [row["score"] for row in rows] == ["70", "60", "0"] and "nested" in rows[2]["notes"]
    assert course.totals()["zed"] == ""
    with pytest.raises(CourseworkError, match="was refused: it is corrupt"):
        course.grade({"cut.zip": zipped(canvas())[:500]}, "cut.zip")


@pytest.mark.skipif(os.name == "nt", reason="Ctrl-C cannot be sent to one process")
def test_ctrl_c_leaves_no_kernel(tmp_path):
    flag = tmp_path / "started"
    code = f"import time\nopen({str(flag)!r}, 'w').close()\ntime.sleep(600)"
    put(tmp_path / "in", {f"{name}.ipynb": notebook(code=code) for name in ("Al", "Bo", "Cy")})
    command = [sys.executable, "-m", "coursework", "grade", tmp_path / "in", "--jobs=2"]

    def heed_ctrl_c():  # a background job inherits a deaf ear
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command += ["--output", tmp_path / "out"]
    with subprocess.Popen(command, cwd=ROOT, preexec_fn=heed_ctrl_c) as child:
        while not flag.exists() and child.poll() is None:
            time.sleep(0.1)
        kernels = psutil.Process(child.pid).children()
        child.send_signal(signal.SIGINT)
    assert child.returncode == 130 and kernels
    assert not any(kernel.is_running() for kernel in kernels)
    assert not list((tmp_path / "out" / "record").glob("key-*"))  # a killed kernel is no result
