"""Grade a class. A second run grades only what is new, and adds in the marker's marks."""

import hashlib
import tempfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from coursework import exports, filing, moodle, report, sheet, totals, workers
from coursework.downloads import Download, is_download
from coursework.marking import Marked
from coursework.record import Record, Work
from coursework.release import CourseworkError, instructor_copy
from coursework.students import MOODLE
from coursework.submissions import HandIn, collect, digest
from coursework.tables import Table

_NAMED = 3  # students, in one message


def grade(
    folder: Path,
    output: Path,
    seed: int | None,
    timeout: float,
    *,
    jobs: int | None = None,
    worksheet: Path | None = None,
    plain: bool = False,
    assignment: str = "",
) -> None:
    """Grade a folder, a zip archive or a notebook, and write or update the output folder.

    With no ``seed`` it is 0, as for `release`, unless the copies show that to be an oversight.
    """
    assignment = assignment and filing.named(assignment)
    if not is_download(folder):
        raise CourseworkError(f"{folder} is not a folder of submissions, a zip or a notebook")
    if output.resolve().is_relative_to(folder.resolve()):
        raise CourseworkError(f"--output {output} is inside {folder}, which must not be changed")
    if folder.resolve().is_relative_to(output.resolve()):
        raise CourseworkError(f"--output {output} is not an empty folder: it holds {folder}")
    roll = moodle.read_worksheet(worksheet) if worksheet else None
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        download = Download(folder, Path(scratch), plain)
        found = collect(download, seed or 0)
        if not found:
            raise CourseworkError(f"{folder} has no submissions in it")
        seed = _default_seed(found) if seed is None else seed
        doubts = filing.file_under_assignments(found, assignment)
        hand_ins = _distinct(found)
        record = Record(output, seed)
        record.messages += doubts
        try:
            ignored = []
            for stray in download.strays:
                if not roll and (roll := _as_worksheet(stray.path, hand_ins)):
                    _say(f"Moodle's worksheet is {stray.shown}.")
                else:
                    ignored.append(stray.shown)
            if ignored:
                _say("Ignored, as nobody's:", ", ".join(ignored))
            _grade_the_new(hand_ins, record, seed, timeout, jobs or workers.cores())
            _consult(roll, [record.works[key] for key in hand_ins], record)
            _write_out(record)
        except KeyboardInterrupt:
            if not (output / sheet.NAME).exists():
                report.write(totals.results(record.works.values(), {}), record)
            _say("\nStopped. What is done is kept; run the same command to go on.")
            raise
        finally:
            record.close()
            for message in record.messages:
                _say(message)


def _say(*words: str) -> None:
    """A student's text must not drive the terminal."""
    text = " ".join(words).rstrip()
    print("".join(c if c.isprintable() or c == "\n" else "?" for c in text), flush=True)


def _default_seed(hand_ins: list[HandIn]) -> int:
    stated = Counter(each.submission.seed for each in hand_ins if each.submission.seed)
    if stated and (usual := stated.most_common(1)[0][0]) != "0":
        raise CourseworkError(f"give the term's --seed; these copies say that it is {usual!r}")
    return 0


def _as_worksheet(path: Path, hand_ins: Mapping[str, HandIn]) -> Table | None:
    """Read a stray file, if it is the grading worksheet of these students."""
    try:
        table = moodle.read_worksheet(path) if path.suffix.lower() == ".csv" else None
    except (CourseworkError, OSError):
        return None
    fits = table and any(moodle.row_of(each.student, table) for each in hand_ins.values())
    return table if fits else None


def _distinct(hand_ins: list[HandIn]) -> dict[str, HandIn]:
    """Of a student's identical copies keep one, in the right place and on time if any is."""
    found: dict[str, HandIn] = {}
    for each in sorted(hand_ins, key=lambda each: (bool(each.handed_in_for), each.late)):
        found.setdefault(each.key(), each)
    return found


def _grade_the_new(
    hand_ins: Mapping[str, HandIn], record: Record, seed: int, timeout: float, jobs: int
) -> None:
    sources = sorted(Path(__file__).parent.rglob("*"))
    grader = [digest(path) for path in sources if path.suffix in (".py", ".ipynb")]
    recipes: dict[str, str] = {}
    waiting = {}

    def deliver(key: str, marked: Marked) -> None:
        work = _work(key, hand_ins[key], marked, seed)
        work.recipe, work.stopped_after = recipes[key], timeout * workers.was_stopped(marked)
        record.keep(work)
        report.copy_for_marker(hand_ins[key], work, record)
        notes = "; ".join(work.notes)
        _say(f"{work.student.name}: {work.score:g} of {work.out_of:g} ", notes)

    for key, each in hand_ins.items():
        files = sorted((each.submission.files | each.to_read).items())
        recipe = repr((grader, [(name, digest(path)) for name, path in files]))
        recipes[key] = hashlib.sha256(recipe.encode()).hexdigest()
        done = record.works.get(key)
        if not each.submission.assignment:
            deliver(key, Marked(each.submission))
        elif (
            done
            and done.ran
            and done.recipe == recipes[key]
            and not 0 < done.stopped_after < timeout
        ):
            record.keep(_as_it_came(done, each))
        else:
            waiting[key] = each.submission
    students = len({each.student.identity for each in hand_ins.values()})
    _say(f"Students: {students}. Notebooks to run: {len(waiting)}, up to {jobs} at a time.")
    workers.mark_all(waiting, seed, timeout, jobs, deliver)


def _work(key: str, hand_in: HandIn, marked: Marked, seed: int) -> Work:
    submission = marked.submission
    work = Work(key, hand_in.student, submission.file, hand_in.assignment)
    work.readable, work.ran = bool(submission.assignment), bool(marked.marks)
    work.score, work.out_of, work.answered = marked.score, marked.out_of, marked.to_mark_by_hand
    work.by_hand = sum(mark.points for mark in marked.marks if mark.earned is None)
    if work.assignment and not work.ran:
        # With no notebook to test, every mark is the marker's to give.
        cells = instructor_copy(work.assignment, seed).cells
        counted = [cell for cell in cells if cell.cell_type == "markdown" or not work.readable]
        work.by_hand = sum(cell.metadata.get("nbgrader", {}).get("points", 0) for cell in counted)
    work.notes = submission.notes
    work.tests, work.writing = report.tests(marked), report.writing(marked, hand_in)
    return _as_it_came(work, hand_in)


def _as_it_came(work: Work, hand_in: HandIn) -> Work:
    """Add what the download, and not the notebook, says of a work."""
    return replace(
        work,
        file=hand_in.submission.file,
        late=hand_in.late,
        upload=hand_in.upload,
        handed_in_for=hand_in.handed_in_for,
    )


def _consult(worksheet: Table | None, works: list[Work], record: Record) -> None:
    """Give each work its row of Moodle's worksheet. One from Moodle has first claim on a row."""
    if worksheet is None:
        if any(work.student.system == MOODLE and not work.worksheet for work in works):
            record.messages.append(
                "Moodle's download does not say who was late. To flag them, download its grading "
                "worksheet, and give that with --worksheet."
            )
        return
    owners: dict[str, str] = {}
    for work in sorted(works, key=lambda work: work.student.system != MOODLE):
        row, who = moodle.row_of(work.student, worksheet), work.student.identity
        if row and owners.setdefault(row[0], who) == who:
            # The student's earlier versions need it too, as one of them may count.
            for version in list(record.works.values()):
                if (version.student.identity, version.assignment) == (who, work.assignment):
                    version.worksheet = [worksheet.heads, row]
                    record.keep(version)
        else:
            record.messages.append(f"{work.student.name} has no row of their own in the worksheet.")
    if not owners:
        raise CourseworkError(
            "none of these students is in the worksheet; is it this assignment's?"
        )


def _write_out(record: Record) -> None:
    path = record.folder / sheet.NAME
    entered = sheet.read(path, record.works)
    results = totals.results(record.works.values(), entered)
    record.messages += sheet.cautions(path)
    new = [each for each in results if each.work.assignment and each.work.key not in entered]
    try:
        sheet.extend(path, [each.work for each in new], {each.work.key: each.notes for each in new})
    except PermissionError:
        record.messages.append(f"{path} is locked. Close it and run again, to add the new rows.")
    if lost := [each.work for each in new if each.work.run < record.run]:
        record.messages.append(f"These had no row in {path}, and so have no mark: {_listed(lost)}.")
    report.write(results, record)
    record.write("totals.csv", report.for_a_spreadsheet(totals.table(results)))
    imports = exports.write(results, record)

    counted = [each for each in results if each.counts and each.work.assignment]
    for each in results:
        undecided = each.work.handed_in_for and each.entered.use is None
        if each.flags and (each.counts or undecided):
            _say(f"{each.work.student.name}, {each.work.file}:", "; ".join(each.flags))
    _say(f"\nThe grades are in {record.folder / 'grades.csv'}, with feedback beside them.")
    if unmarked := [each.work for each in counted if each.total is None]:
        _say(f"{len(unmarked)} of {len(counted)} still to mark: {_listed(unmarked)}.")
        _say(f"Fill in {path}, and run this again.")
    if imports:
        _say(f"The totals are in totals.csv. Ready to import: {', '.join(imports)}.")


def _listed(works: list[Work]) -> str:
    first = ", ".join(f"{work.student.name} ({work.assignment})" for work in works[:_NAMED])
    return first + f", and {len(works) - _NAMED} more" * (len(works) > _NAMED)
