"""The assignments' own tests: do they pass right answers and fail wrong ones?

Cells run in this process, for speed. `test_grading.py` covers real kernels.
"""

import re

import nbformat
import pytest

from coursework.kernel import Failure
from coursework.marking import mark
from coursework.release import SOURCES, instructor_copy, names, release, student_copy
from coursework.submissions import Submission

NAMES = names()
# For each assignment: pieces of the model solution, plausible slips, and the test that each fails.
SLIPS = {
    "a1_foundations": [
        ("(1 + theta)]", "theta]", "one-place"),
        ("int(spare)", "200", "large-desks"),
        ("PATIENCE / 4", "PATIENCE * 4", "staffing"),
    ],
    "a2_approximation": [
        ("6 * q", "3 * q", "third-moment"),
        ("key=len", "key=lambda q: q[-1] if q else 0", "traces"),
        ("stats.t.ppf(0.975, batches - 1)", "1.96", "batch-means"),
    ],
    "a3_precedence": [
        ("rho / longest", "rho / SERVERS", "stability"),
        ("range(1, horizon + 1)", "range(1, horizon)", "refuting"),
        (".upper <= LIMIT < bounds(p + 1, T).lower", ".lower > LIMIT", "contract"),
    ],
    "a4_unequal": [
        ("root / sum(roots)", "root**2 / (fast + slow)", "best-split"),
        ("Fraction(rate)", "float(rate)", "ties"),
        ("folded[:, entry]", "folded[:, 0]", "folding"),
    ],
    "a5_hysteresis": [
        ("sp.factor(rho * off)", "sp.factor(rho * (1 - rho))", "means"),
        (" + (tail @ above).sum()", "", "heavy-load"),
        ("range(1, F)", "[F - 1]", "thresholds"),
    ],
    "a6_survey": [
        ("passing * (1 + a * passing)", "passing * (1 + a)", "two-links"),
        ("q[-width:]", "q[-1:]", "one-link"),
        ("for _ in range(20_000)", "for _ in range(2)", "overload"),
    ],
}
# Right answers that lean on the library, where the task is to write the solver.
BORROWED = {
    "a1_foundations": (
        "def abandonment(K, a, theta):\n"
        "    rule = lambda n: {n + 1: a * (n < 300), n - 1: min(n, K) + theta * max(n - K, 0)}\n"
        "    return 1 - qb.markov.build_chain(rule, 0).mean(lambda n: min(n, K)) / a",
        "small-desks",
    ),
    "a2_approximation": (
        "def replay(arrivals, services, K):\n"
        "    queue = qb.ShortestQueue(servers=K, arrival_rate=1.5, service_rate=1)\n"
        "    return np.full(len(arrivals), qb.bound(queue).midpoint)",
        "long-trace",
    ),
    "a3_precedence": (
        "from qbounds.shortest_queue import threshold_bounds as mine\n"
        "def blocking_wait(K, load, T):\n"
        "    queue = qb.ShortestQueue(servers=K, arrival_rate=K * load, service_rate=1)\n"
        "    return mine(queue, T, 'waiting_time').upper",
        "blocking",
    ),
    "a4_unequal": (
        "def route(rates, state):\n"
        "    rates = [float(rate) for rate in rates]\n"
        "    return qb.ExpectedDelay(service_rates=rates, arrival_rate=0.01).route(state)",
        "ties",
    ),
    "a5_hysteresis": (
        "def complement(Q, keep):\n"
        "    return qb.markov.stochastic_complement(Q, keep).generator.toarray()",
        "complement",
    ),
    "a6_survey": ("fixed_point = qb.multiserver.loss_network.fixed_point", "network"),
}


@pytest.fixture(autouse=True)
def checks_can_be_imported(monkeypatch):
    monkeypatch.syspath_prepend(SOURCES)


def marked(name, seed, change):
    instructor, released, names = instructor_copy(name, seed), student_copy(name, seed), {}
    cells = zip(instructor.cells, released.cells, strict=True)
    answers = {
        cell.id: change(cell, blank) for cell, blank in cells if cell.metadata.nbgrader.solution
    }

    def run(code):
        try:
            exec(code, names)
        except Exception as error:
            return Failure(type(error).__name__, str(error))

    return mark(Submission("someone", "file", name, answers), instructor, released, run)


def lost(result):
    return {mark.label[3:]: mark.remark for mark in result.marks if mark.earned == 0}


@pytest.mark.parametrize("name", NAMES)
def test_the_model_solution_scores_full_marks_in_another_term(name):
    result = marked(name, 2027, lambda cell, blank: cell.source)
    assert (lost(result), result.score, result.to_mark_by_hand) == ({}, 80, 20)


@pytest.mark.parametrize("name", NAMES)
def test_a_blank_scores_nothing(name):
    result = marked(name, 0, lambda cell, blank: blank.source)
    assert (result.score, result.out_of, result.to_mark_by_hand) == (0, 80, 0)
    assert result.submission.notes == ["it is blank: no answer was changed"]


@pytest.mark.parametrize("name", NAMES)
def test_plausible_slips_lose_their_marks_but_not_all(name):
    used = []

    def change(cell, blank):
        source = cell.source
        for old, new, _ in SLIPS[name]:
            used.extend([old] * (old in source))
            source = source.replace(old, new)
        return source

    result = marked(name, 0, change)
    assert len(used) == 3 and {label for *_, label in SLIPS[name]} <= set(lost(result))
    assert result.score > 0


@pytest.mark.parametrize("name", NAMES)
def test_calling_the_library_is_not_writing_a_solver(name):
    code, label = BORROWED[name]
    result = marked(name, 0, lambda cell, blank: code if cell.id.endswith("solve") else "")
    assert lost(result)[label] == "this solver must be your own, but it calls qbounds"


def test_the_students_copies_hold_no_solution_or_hidden_test(tmp_path):
    release(tmp_path, 7)
    assert len(NAMES) == 6
    for name in NAMES:
        assert sorted(path.name for path in (tmp_path / name).iterdir()) == [
            f"{name}.ipynb",
            "checks.py",
        ]
        copy = nbformat.read(tmp_path / name / f"{name}.ipynb", 4)
        shown = "\n".join(cell.source for cell in copy.cells)
        assert "SEED = 7" in shown and not any(cell.get("outputs") for cell in copy.cells)
        whole = "\n".join(cell.source for cell in instructor_copy(name, 7).cells)
        secrets = re.findall(r"### BEGIN (?:SOLUTION|HIDDEN TESTS)\n(.*?)### END", whole, re.DOTALL)
        assert len(secrets) > 8 and "A good answer" in whole
        assert not any(secret.strip() in shown for secret in [*secrets, "A good answer", "###"])


@pytest.mark.parametrize("name", NAMES)
def test_the_seed_changes_the_parameters(name, capsys):
    for seed in range(6):
        exec(student_copy(name, seed).cells[1].source, {})
    assert len(set(capsys.readouterr().out.splitlines())) >= 3
