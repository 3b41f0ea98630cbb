"""Grade a class. A second run grades only what is new, and adds in the marker's marks."""

import hashlib
import tempfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from coursework import exports, filing, moodle, report, sheet, totals, workers
from coursework.downloads import Download, is_download
from coursework.marking import Marked
from coursework.record import Record, Work, seed_of
from coursework.release import CourseworkError, instructor_copy
from coursework.submissions import HandIn, collect, digest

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

    With no ``seed`` it is the output folder's. For a new one it is 0, as for `release`, unless the
    copies show that to be an oversight.
    """
    assignment = assignment and filing.named(assignment)
    if not is_download(folder):
        raise CourseworkError(f"{folder} is not a folder of submissions, a zip or a notebook")
    if output.resolve().is_relative_to(folder.resolve()):
        raise CourseworkError(f"--output {output} is inside {folder}, which must not be changed")
    if folder.resolve().is_relative_to(output.resolve()):
        raise CourseworkError(f"--output {output} is not an empty folder: it holds {folder}")
    seed = seed_of(output) if seed is None else seed
    roll = moodle.read_worksheet(worksheet) if worksheet else None
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        download = Download(folder, Path(scratch), plain)
        found = collect(download, seed or 0)
        if not found:
            raise CourseworkError(f"{folder} has no submissions in it")
        seed = _default_seed(found) if seed is None else seed
        doubts = filing.file_under_assignments(found, assignment)
        copies = _by_version(found)
        record = Record(output, seed)
        record.messages += doubts
        try:
            students = [each.student for each in found]
            used = {path for each in found for path in each.parts}
            ignored = []
            for stray in download.strays:
                if not roll and (roll := moodle.as_worksheet(stray.path, students)):
                    _say(f"Moodle's worksheet is {stray.shown}.")
                elif stray.path not in used:
                    ignored.append(stray.shown)
            if ignored:
                _say("Ignored, as nobody's:", ", ".join(ignored))
            _grade_the_new(copies, record, seed, timeout, jobs or workers.cores())
            moodle.consult(roll, [record.works[key] for key in copies], record)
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
    has_no_copy = not any(each.submission.assignment for each in hand_ins)
    if has_no_copy and any(each.student.system for each in hand_ins):
        raise CourseworkError("give the term's --seed; nothing in this download says what it is")
    return 0


def _by_version(hand_ins: list[HandIn]) -> dict[str, list[HandIn]]:
    """Gather a student's identical copies under their key."""
    found: dict[str, list[HandIn]] = {}
    for each in hand_ins:
        found.setdefault(each.key(), []).append(each)
    return found


def _grade_the_new(
    copies: Mapping[str, list[HandIn]], record: Record, seed: int, timeout: float, jobs: int
) -> None:
    hand_ins = {key: identical[0] for key, identical in copies.items()}
    sources = sorted(Path(__file__).parent.rglob("*"))
    grader = [digest(path) for path in sources if path.suffix in (".py", ".ipynb")]
    recipes: dict[str, str] = {}
    waiting = {}

    def keep(work: Work) -> None:
        for each in copies[work.key]:
            work.arrived(each.arrival)
        record.keep(work)

    def deliver(key: str, marked: Marked) -> None:
        work = _work(key, hand_ins[key], marked, seed)
        work.recipe, work.stopped_after = recipes[key], timeout * workers.was_stopped(marked)
        if earlier := record.works.get(key):
            work.arrivals, work.worksheet = earlier.arrivals, earlier.worksheet
            work.status = earlier.status
            if changed := _changed(earlier.documents, work.documents):
                record.messages.append(
                    f"{work.student.name}'s {changed} has changed; read it again."
                )
        keep(work)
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
            keep(done)
        else:
            waiting[key] = each.submission
    students = len({each.student.identity for each in hand_ins.values()})
    _say(f"Students: {students}. Notebooks to run: {len(waiting)}, up to {jobs} at a time.")
    workers.mark_all(waiting, seed, timeout, jobs, deliver)


def _work(key: str, hand_in: HandIn, marked: Marked, seed: int) -> Work:
    submission = marked.submission
    work = Work(key, hand_in.student, hand_in.assignment)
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
    reports = {name: path for name, path in hand_in.to_read.items() if path != hand_in.notebook}
    work.documents = {name: digest(path) for name, path in reports.items()}
    return work


def _changed(before: Mapping[str, str], now: Mapping[str, str]) -> str:
    return ", ".join(name for name in now if before.get(name, now[name]) != now[name])


def _write_out(record: Record) -> None:
    path = record.folder / sheet.NAME
    entered = sheet.read(path, record.works)
    results = totals.results(record.works.values(), entered)
    record.messages += sheet.cautions(path)
    new = [each for each in results if each.work.assignment and each.work.key not in entered]
    try:
        as_handed_in = [record.works[each.work.key] for each in new]
        sheet.extend(path, as_handed_in, {each.work.key: each.notes for each in new})
    except PermissionError:
        record.messages.append(f"{path} is locked. Close it and run again, to add the new rows.")
    if lost := [each.work for each in new if each.work.run < record.run]:
        record.messages.append(f"These had no row in {path}, and so have no mark: {_listed(lost)}.")
    report.write(results, record)
    record.write("totals.csv", report.for_a_spreadsheet(totals.table(results)))
    imports = exports.write(results, record)

    counted = [each for each in results if each.counts and each.work.assignment]
    for each in results:
        misfiled = any(one.handed_in_for for one in each.work.arrivals.values())
        undecided = misfiled and each.entered.use is None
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
