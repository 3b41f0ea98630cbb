"""Mark one submission: run the notebook as it is, and try the teacher's tests on its answers."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nbformat import NotebookNode
from nbgrader.utils import is_grade, is_solution

from coursework import syntax
from coursework.kernel import ALREADY_DEAD, DEAD, TIMEOUT, Failure, fresh_kernel
from coursework.notebooks import Cell, Submission
from coursework.release import instructor_copy, student_copy
from coursework.writing import written_answers

_EXAMINER = f"__import__('runpy').run_path({str(Path(__file__).with_name('examiner.py'))!r})"
_SEED = re.compile(r"^SEED *= *-?\d+", re.MULTILINE)
_UNDEFINED = re.compile(r"name '(\w+)' is not defined")
_LONGEST = 300  # characters of an error's message
# A test that calls no function of the student's spends its time on the teacher's own working.
_PATIENCE = 10
_ADVICE = {
    "ModuleNotFoundError": " (it was not handed in, and the grader's machine does not have it)",
    "FileNotFoundError": " (the grader has only the files that came with the notebook)",
}


class Mark(NamedTuple):
    """One test's outcome. A written answer has no ``earned``, and its text is the ``remark``."""

    label: str
    points: float
    earned: float | None
    remark: str


@dataclass
class Marked:
    submission: Submission
    marks: list[Mark] = field(default_factory=list)

    @property
    def score(self) -> float:
        return sum(mark.earned or 0 for mark in self.marks)

    @property
    def out_of(self) -> float:
        return sum(mark.points for mark in self.marks if mark.earned is not None)

    @property
    def to_mark_by_hand(self) -> float:
        return sum(mark.points for mark in self.marks if mark.earned is None and mark.remark)


class _Test(NamedTuple):
    """A test cell, the given cells above it, and the names that it takes from the student."""

    source: str
    given: list[str]
    answers: set[str]


def _short(message: str) -> str:
    message = " ".join(message.encode(errors="replace").decode().split())
    return message if len(message) <= _LONGEST else message[:_LONGEST] + "..."


class _Sitting:
    """One run through a student's notebook."""

    def __init__(
        self,
        notes: list[str],
        instructor: NotebookNode,
        released: NotebookNode,
        run: Callable[[str], Failure | None],
        examine: Callable[[str, float], Failure | None],
    ) -> None:
        self._notes, self._run, self._examine = notes, run, examine
        self._handed_out = {cell.id: cell.source for cell in released.cells}
        code = [cell for cell in instructor.cells if cell.cell_type == "code"]
        self._solutions = {cell.id: cell.source for cell in code if is_solution(cell)}
        self._functions = syntax.functions("\n".join(self._solutions.values()))
        asked = syntax.bound("\n".join(self._solutions.values()))
        self._given: dict[str, str] = {}
        self._tests: dict[str, _Test] = {}
        for cell in code:
            if is_grade(cell) and not is_solution(cell):
                given = list(self._given.values())
                answers = (syntax.used(cell.source) & asked) - syntax.bound("\n".join(given))
                self._tests[cell.id] = _Test(cell.source, given, answers)
            elif not is_solution(cell):
                self._given[cell.id] = cell.source
        self.outcomes: dict[str, Failure | None] = {}
        self.is_blank = True
        self._in_failed_cells: set[str] = set()  # names that an error may have left unset
        self._knock_ons: list[tuple[str, str]] = []  # a cell, and such a name that it needed

    def sit(self, cells: list[Cell]) -> None:
        """Each test is tried where the student's notebook has it, on the answers as they are there.

        One that fails is tried again at the end, if its answers may have changed by then.
        """
        self._prepare(cells)
        order = list(self._handed_out)
        deleted = [label for label in self._tests if label not in {cell.label for cell in cells}]
        set_since: dict[str, set[str]] = {}
        for number, cell in enumerate(cells, start=1):
            while deleted and cell.label and order.index(deleted[0]) < order.index(cell.label):
                label = deleted.pop(0)
                self.outcomes[label], set_since[label] = self._try(label), set()
            code = self._code(cell, cells)
            self._run_cell(code, cell, number)
            for names in set_since.values():
                names |= syntax.bound(code)
            if cell.label in self._tests:
                self.outcomes[cell.label], set_since[cell.label] = self._try(cell.label), set()
        if self._knock_ons:
            places, needed = (
                ", ".join(dict.fromkeys(part)) for part in zip(*self._knock_ons, strict=True)
            )
            self._notes.append(f"errors left {needed} unset, so NameError was raised in {places}")
        for label in self._tests:
            if label in deleted:
                self.outcomes[label] = self._try(label)
            else:
                self._try_again(label, set_since[label])
            if (failure := self.outcomes[label]) and failure.kind not in ("Wrong", "Missing"):
                self._notes.append(f"{label} is worth a look by hand: {_short(failure.message)}")

    def _prepare(self, cells: list[Cell]) -> None:
        """Run the given cells that are gone, and the parameters in case their cell fails."""
        present = {cell.label for cell in cells if cell.kind == "code"}
        for label, source in self._given.items():
            if label not in present or _SEED.search(source):
                self._run(source)
        if printed := "\n".join(cell.printed for cell in cells if cell.printed):
            self._run(f"input = {_EXAMINER}['typist']({printed!r})")

    def _try_again(self, label: str, set_since: set[str]) -> None:
        failure = self.outcomes[label]
        if failure and failure.kind == "Missing" and set_since:
            self.outcomes[label] = self._try(label)
        elif failure and self._tests[label].answers & set_since and not self._try(label):
            self.outcomes[label] = None
            self._notes.append(f"{label} passed with an answer that was changed further on")

    def _code(self, cell: Cell, cells: list[Cell]) -> str:
        """Return what is to be run of a cell."""
        if cell.kind != "code" and not self._is_retyped_answer(cell, cells):
            return ""
        unchanged = cell.source.split() == self._handed_out.get(cell.label, "").split()
        if unchanged and cell.label in self._tests and not syntax.bound(cell.source):
            return ""  # it leaves nothing behind, and the teacher's test is about to do the same
        code = syntax.without_stubs(syntax.without_installers(cell.source), self._functions)
        if cell.label in self._given:
            seed = _SEED.search(self._given[cell.label])
            return _SEED.sub(seed[0], code) if seed else code
        if not unchanged and not syntax.is_prose(code):
            self.is_blank = False
        return code

    def _is_retyped_answer(self, cell: Cell, cells: list[Cell]) -> bool:
        """Say whether a cell that has become text holds answers that no code cell has."""
        if cell.label not in self._solutions:
            return False
        answers = {name for test in self._tests.values() for name in test.answers}
        held = answers & syntax.bound(syntax.without_stubs(cell.source, self._functions))
        elsewhere = [syntax.bound(other.source) for other in cells if other.kind == "code"]
        if not held or held <= set().union(*elsewhere):
            return False
        self._notes.append(f"{cell.label} had become a text cell, and was run as code")
        return True

    def _run_cell(self, code: str, cell: Cell, number: int) -> None:
        """Note each error, and go on from the next statement.

        The error may be this machine's, such as a module that only Colab has.
        """
        while code.strip():
            skipped = len(code) - len(code.lstrip("\n"))  # IPython does not count these lines
            failure = self._run(code[skipped:])
            if failure is None or failure == ALREADY_DEAD:
                return
            where = cell.label or f"cell {number}"
            # Under a cell magic, such as %%time, an error seems to be on the first line.
            line = 0 if code.lstrip().startswith("%%") else failure.line and failure.line + skipped
            if failure.kind in (TIMEOUT, DEAD):
                self._notes.append(f"{where}: {failure.message}")
            elif failure.kind == "StdinNotImplementedError":
                self._notes.append(f"{where} asks for input(), and no reply to it was saved")
            elif cell.label not in self._tests or self._is_added_line(cell, line):
                self._note_error(failure, where, line)
            rest = syntax.after(code, line) if line else ""
            self._in_failed_cells |= syntax.bound(code) - syntax.bound(rest)
            code = rest

    def _note_error(self, failure: Failure, where: str, line: int) -> None:
        """One error can leave a name unset for dozens of lines. Those share a note, at the end."""
        undefined = _UNDEFINED.match(failure.message) if failure.kind == "NameError" else None
        if undefined and undefined[1] in self._in_failed_cells:
            self._knock_ons.append((where, undefined[1]))
            return
        error = f"{failure.kind}{f' at line {line}' * bool(line)}"
        message = _short(failure.message) + _ADVICE.get(failure.kind, "")
        self._notes.append(f"{where} raised {error}: {message}".removesuffix(": "))

    def _is_added_line(self, cell: Cell, line: int) -> bool:
        """An error in a test's own lines is reported by its mark."""
        text = "".join(cell.source.split("\n")[line - 1 : line]) if line else cell.source
        return text.strip() not in self._handed_out[cell.label]

    def _try(self, label: str) -> Failure | None:
        test = self._tests[label]
        arguments = f"globals(), {test.given!r}, {test.source!r}, {sorted(test.answers)!r}"
        code = f"{_EXAMINER}['examine']({arguments})"
        return self._examine(code, 1 if test.answers & self._functions else _PATIENCE)


def _cells(submission: Submission, released: NotebookNode) -> list[Cell]:
    if submission.cells:
        return submission.cells
    cells = []
    for cell in released.cells:
        cells += [Cell("", "code", code) for code in submission.extras.get(cell.id, [])]
        cells.append(Cell(cell.id, cell.cell_type, submission.answers.get(cell.id, cell.source)))
    return cells


def mark(
    submission: Submission,
    instructor: NotebookNode,
    released: NotebookNode,
    run: Callable[[str], Failure | None],
    examine: Callable[[str, float], Failure | None] | None = None,
) -> Marked:
    """``run`` runs the student's code, and the teacher's too unless ``examine`` is given."""
    cells, notes = _cells(submission, released), submission.notes
    sitting = _Sitting(notes, instructor, released, run, examine or (lambda code, _: run(code)))
    sitting.sit(cells)
    written = written_answers(cells, released)
    result = Marked(submission)
    for cell in instructor.cells:
        points = cell.metadata.nbgrader.get("points", 0)
        if cell.id in written:
            result.marks.append(Mark(cell.id, points, None, written[cell.id]))
        elif cell.id in sitting.outcomes:
            failure = sitting.outcomes[cell.id]
            remark = _short(failure.message) if failure else ""
            result.marks.append(Mark(cell.id, points, 0 if failure else points, remark))
    if sitting.is_blank and not result.score and not any(written.values()):
        notes.append("it is blank: no answer was changed")
    return result


def mark_submission(submission: Submission, seed: int, timeout: float) -> Marked:
    """Mark in a kernel of its own. Several may be marked at once, in threads or in processes."""
    if submission.assignment:
        which = submission.assignment, seed, submission.edition
        copies = instructor_copy(*which), student_copy(*which)
        try:
            with fresh_kernel(timeout, submission.files) as kernel:
                return mark(submission, *copies, kernel.run, kernel.examine)
        except (OSError, RuntimeError) as error:  # one kernel's trouble must not stop the rest
            submission.notes.append(f"it could not be run ({error}); grade it again")
    return Marked(submission)
