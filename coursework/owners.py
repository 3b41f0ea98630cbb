"""Find the Canvas or Moodle student whose work came by email, or to the wrong assignment."""

from dataclasses import replace

from coursework.moodle import words_of
from coursework.record import Work
from coursework.students import CANVAS, MOODLE, Student, words_in_order


def with_owners(works: list[Work]) -> list[Work]:
    """Return the works, each under the name and number by which its site knows the student."""
    known = [work for work in works if _is_known(work)]
    found = []
    for work in works:
        if _is_known(work):
            found.append(work)
            continue
        owners = {other.student.identity: other for other in known if _is_owner(other, work)}
        if len(owners) == 1:
            (owner,) = owners.values()
            found.append(replace(work, student=owner.student, worksheet=owner.worksheet))
        elif _has_wrong_number(work):
            found.append(
                replace(work, student=Student(work.student.name, "", MOODLE), worksheet=[])
            )
        else:
            found.append(work)
    return found


def _is_known(work: Work) -> bool:
    return bool(work.student.system) and not _has_wrong_number(work)


def _has_wrong_number(work: Work) -> bool:
    """Moodle's number holds only for the assignment to which the file was uploaded."""
    return work.student.system == MOODLE and bool(work.arrival.handed_in_for)


def _is_owner(other: Work, work: Work) -> bool:
    if other.student.system == CANVAS:
        # Canvas runs the family name and the given names together, in that order.
        words = words_in_order(work.student.name)
        turns = {"".join(words[k:] + words[:k]) for k in range(len(words))}
        return not work.student.system and other.student.name in turns
    words_in_name = words_of(work.student.name)
    is_same_name = bool(words_in_name) and words_in_name == words_of(other.student.name)
    return is_same_name and other.assignment == work.assignment
