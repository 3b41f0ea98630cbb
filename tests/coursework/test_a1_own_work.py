"""The library can solve assignment 1's help desk, and that must not earn its marks."""

import pytest

from coursework.kernel import Failure
from coursework.marking import mark
from coursework.release import SOURCES, instructor_copy, student_copy
from coursework.submissions import Submission

NAME, SEED = "a1_foundations", 2027
BY_THE_LIBRARY = """
def borrowed(servers, load, theta):
    rates = {"arrival_rate": load, "service_rate": 1, "patience_rate": theta}
    return qb.classical.erlang_a(servers=servers, **rates).abandonment

agents, safe_agents = (
    next(K for K in range(1, 500) if borrowed(K, LOAD, theta) <= TARGET)
    for theta in (1 / PATIENCE, 4 / PATIENCE)
)
"""


@pytest.fixture
def points(monkeypatch):
    monkeypatch.syspath_prepend(SOURCES)

    def earned(answers):
        names = {}

        def run(code):
            try:
                exec(code, names)
            except Exception as error:
                return Failure(type(error).__name__, str(error))

        submission = Submission("someone", "file", NAME, answers)
        return mark(submission, instructor_copy(NAME, SEED), student_copy(NAME, SEED), run).score

    return earned


@pytest.mark.parametrize("solver", ["", "abandonment = borrowed"])
def test_a1_gives_nothing_for_answers_from_erlang_a(points, solver):
    assert points({"a1-solve": BY_THE_LIBRARY + solver, "a1-decide": BY_THE_LIBRARY}) == 0


def test_a1_lets_erlang_a_check_a_solver_of_ones_own(points):
    (solver,) = (cell.source for cell in instructor_copy(NAME, SEED).cells if cell.id == "a1-solve")
    assert points({"a1-solve": solver, "a1-decide": BY_THE_LIBRARY}) == 40 + 15
