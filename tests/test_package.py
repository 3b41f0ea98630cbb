import subprocess
import sys

import qbounds as qb
from qbounds import _progress


def test_solving_loads_no_heavy_library():
    program = (
        "import sys, qbounds as qb\n"
        "qb.bound(qb.ShortestQueue(servers=2, arrival_rate=1, service_rate=1))\n"
        "print({'sympy', 'matplotlib', 'ipywidgets', 'numba'} & set(sys.modules))\n"
        "print(qb.display.table.__name__)"
    )
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert output.stdout.split() == ["set()", "table"], output.stderr


def test_the_progress_bar_shows_only_when_slow_and_wanted(monkeypatch, capsys):
    queue = qb.ShortestQueue(servers=3, arrival_rate=2, service_rate=1)

    def shown(delay, **options):
        monkeypatch.setattr(_progress, "DELAY", delay)
        qb.bound(queue, **options)
        return capsys.readouterr().err

    monkeypatch.setenv("QBOUNDS_PROGRESS", "0")
    assert shown(delay=0) == ""
    monkeypatch.delenv("QBOUNDS_PROGRESS")
    assert shown(delay=1e9) == ""
    assert shown(delay=0, progress=False) == ""
    bar = shown(delay=0)
    assert "qbounds [" in bar and "states" in bar
    assert bar.endswith(" \r")  # it wipes itself
