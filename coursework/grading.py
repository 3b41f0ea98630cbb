"""Grade a folder of submissions."""

from pathlib import Path

from coursework import report
from coursework.kernel import fresh_kernel
from coursework.marking import Marked, mark
from coursework.release import CourseworkError, claim_folder, instructor_copy, names, student_copy
from coursework.submissions import Submission, collect


def grade(folder: Path, output: Path, seed: int, timeout: float) -> None:
    if not folder.is_dir():
        raise CourseworkError(f"{folder} is not a folder of submissions")
    if output.resolve().is_relative_to(folder.resolve()):
        raise CourseworkError(f"--output {output} is inside {folder}, which must not be changed")
    released = {name: student_copy(name, seed) for name in names()}
    submissions = list(collect(folder, released))
    if not submissions:
        raise CourseworkError(f"{folder} has no submissions in it")
    claim_folder(output)

    def marked(submission: Submission) -> Marked:
        if name := submission.assignment:
            try:
                with fresh_kernel(timeout) as kernel:
                    return mark(submission, instructor_copy(name, seed), released[name], kernel.run)
            except (OSError, RuntimeError) as error:  # one kernel's trouble must not stop the rest
                submission.notes.append(f"it could not be run ({error}); grade it again")
        return Marked(submission)

    report.write(map(marked, submissions), output)
