"""Work out which assignment each download is for, and notice a notebook that is for another."""

from collections import Counter, defaultdict

from coursework.release import CourseworkError, names
from coursework.submissions import HandIn


def named(word: str) -> str:
    """Return the assignment that a teacher means.

    >>> named("A5"), named("a5_hysteresis.ipynb"), named("project")
    ('a5_hysteresis', 'a5_hysteresis', 'project')
    """
    for name in names():
        if word.lower().removesuffix(".ipynb") in (name, name.partition("_")[0]):
            return name
    raise CourseworkError(f"--assignment must be one of {', '.join(names())}, not {word!r}")


def file_under_assignments(hand_ins: list[HandIn], stated: str = "") -> list[str]:
    """Give work with no notebook its assignment, and return what the teacher should be told."""
    downloads = defaultdict(list)
    for each in hand_ins:
        downloads[each.download].append(each)
    messages = []
    for members in downloads.values():
        likely = [stated] if stated else _likely(members)
        from_a_site = any(each.student.system for each in members)
        if len(likely) == 1:
            for each in members:
                # A plain folder may hold a whole term's work.
                if each.assignment not in ("", likely[0]) and each.student.system:
                    each.arrival.handed_in_for = likely[0]
                each.arrival.stated = bool(stated)
                each.assignment = each.assignment or likely[0]
        elif from_a_site and likely:
            messages.append(
                f"This download has notebooks of {' and '.join(likely)}, and each was graded as "
                "what it is. If it was for one of them, grade it again with --assignment."
            )
        elif from_a_site and not any(each.assignment for each in hand_ins):
            raise CourseworkError(
                "no notebook here shows which assignment this is; give --assignment, such as a1"
            )
    if unknown := [each.student.name for each in hand_ins if not each.assignment]:
        messages.append(
            f"The work of {', '.join(unknown)} is for no known assignment. To get a row in the "
            "sheet for it, grade it again with --assignment."
        )
    return messages


def _likely(hand_ins: list[HandIn]) -> list[str]:
    """Return the commonest assignment, and any that more than half as many students did."""
    done = {(each.student.identity, each.assignment) for each in hand_ins if each.assignment}
    counts = Counter(assignment for _, assignment in done)
    return sorted(name for name, count in counts.items() if 2 * count > max(counts.values()))
