"""The project's automatic checks hold for any log, and fail work that is wrong."""

import re

import numpy as np
import pytest
import sitting
from sitting import handed_in, lost, slow, term

from coursework.marking import mark_submission
from coursework.release import instructor_copy

INSTRUCTOR = instructor_copy("project", 2027)
CELLS = {cell.id.removeprefix("project-"): cell.source for cell in INSTRUCTOR.cells}
OWN_LOG = 'traces.read("log.csv", arrival="arrival_s", service="service_s")'
# Another style than the model's: loops, lists, a histogram, and a search with the student's replay.
BY_HAND = {
    "log": "log = stand_in_log(7)\npercent, target, growth = 95.0, 3, 0",
    "solve": """
def dispersion(arrivals, width):
    counts, _ = np.histogram(arrivals, np.arange(arrivals[0], arrivals[-1], width))
    return float(np.std(counts, ddof=1) ** 2 / np.mean(counts))

def shared_replay(arrivals, service_times, servers):
    free = [0] * servers
    for i, now in enumerate(arrivals):
        first = free.index(min(free))
        free[first] = max(free[first], now) + service_times[i]
        service_times[i] = free[first] - now
    return list(service_times)
""",
    "size": """
servers = shared_servers = np.ceil(log.offered_load)
while traces.replay(log, int(servers), seed=99).percentile(95) > 3:
    servers += 1
times = lambda K: sorted(shared_replay(log.arrivals, log.service_times.copy(), int(K)))
while times(shared_servers)[int(0.95 * len(log))] > 3:
    shared_servers += 1
""",
}
SLIPS = [  # the test that must fail, the cell, and a change to the model solution
    ("promise", "log", "percent = 99", "percent = 99.99"),
    ("promise", "log", "target = 2 *", "target = 1 *"),
    ("dispersion", "solve", "ddof=1", "ddof=0"),
    ("dispersion", "solve", "windows + 1", "windows + 2"),
    ("dispersion", "solve", "edges = arrivals[0] +", "edges = 5 +"),
    ("replay", "solve", "heapq.heapreplace(free_at,", "free_at.pop(0); free_at.append("),
    ("servers", "size", "growth=growth).servers", "growth=growth).poisson_servers"),
    ("servers", "size", "growth=growth).servers", "growth=growth).servers + 5"),
    ("shared", "size", 'growth=growth, routing="shared"', 'growth=1, routing="shared"'),
]


def awkward_logs():
    rng = np.random.default_rng(0)
    gaps = rng.exponential(size=3000)
    return {
        "whole seconds and a heavy tail": (np.floor(gaps.cumsum() / 9), rng.pareto(2.2, 3000)),
        "a quiet week": (600 * gaps[:1000].cumsum(), rng.lognormal(0, 1, 1000)),
        "clockwork": (np.arange(2000) / 8, np.ones(2000)),
        "many durations of 0": (gaps.cumsum() / 20, np.floor(rng.exponential(1, 3000))),
    }


def with_log(kind, folder):
    """Write a log as the project says to, and return the model's answers for it."""
    columns = np.column_stack(awkward_logs()[kind])
    header = "arrival_s,service_s"
    np.savetxt(folder / "log.csv", columns, "%.6f", ",", header=header, comments="")
    answers = {label: CELLS[label] for label in BY_HAND}
    return answers | {"log": CELLS["log"].replace("stand_in_log(12345)", OWN_LOG)}


@pytest.fixture
def marked(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return lambda answers: sitting.marked("project", 2027, answers)


pytestmark = pytest.mark.filterwarnings("ignore::qbounds.AccuracyWarning")


def test_a_blank_scores_nothing(marked):
    result = marked({})
    assert (result.score, result.out_of, sum(mark.points for mark in result.marks)) == (0, 30, 100)


def test_another_style_earns_full_marks(marked):
    result = marked(BY_HAND)
    assert (lost(result), result.score) == ({}, 30)


@pytest.mark.parametrize("kind", awkward_logs())
def test_an_awkward_log_earns_full_marks(kind, marked, tmp_path):
    result = marked(with_log(kind, tmp_path))
    assert (lost(result), result.score) == ({}, 30)


@slow
def test_a_real_kernel_finds_the_log_beside_the_notebook(tmp_path):
    submission = handed_in("project", with_log("a quiet week", tmp_path))
    submission.files = {"log.csv": tmp_path / "log.csv"}
    assert mark_submission(submission, 2027, 60).score == 30


def test_a_forgotten_log_gets_one_note_of_the_cause_and_one_of_its_effects(tmp_path):
    submission = handed_in("project", with_log("a quiet week", tmp_path))
    mark_submission(submission, 2027, 60)
    cause, effects = submission.notes
    assert "log.csv" in cause
    assert effects.startswith("errors left log, ") and "project-size" in effects


@pytest.mark.parametrize(("test", "cell", "old", "new"), SLIPS)
def test_a_slip_loses_its_marks(test, cell, old, new, marked):
    assert CELLS[cell].count(old) == 1
    answers = {"log": CELLS["log"], cell: CELLS[cell].replace(old, new)}
    (outcome,) = (mark for mark in marked(answers).marks if mark.label == f"project-{test}")
    assert outcome.earned == 0 and "not answered" not in outcome.remark


def test_each_student_and_each_term_has_a_stand_in_of_its_own():
    loads = []
    for seed, number in [(1, 23), (1, 23), (12, 3), (1, 24), (-1, 23)]:
        names = term("project", seed)
        log = names["stand_in_log"](number)
        assert len(log) == 12_000 and not names["traces"].diagnose(log).poisson
        loads.append(log.offered_load)
    assert loads[0] == loads[1] and len(set(loads)) == 4


def test_each_rubric_has_the_points_that_its_question_promises():
    for question, rubric in zip(INSTRUCTOR.cells, INSTRUCTOR.cells[1:], strict=False):
        if rubric.cell_type == "markdown" and rubric.metadata.nbgrader.solution:
            asked = list(map(int, re.findall(r"\((\d+)(?: points)?\)", question.source)))
            parts = rubric.source.split("\n\n")
            assert asked == [sum(map(int, re.findall(r"\((\d)\)", part))) for part in parts]
            assert sum(asked) == rubric.metadata.nbgrader.points
