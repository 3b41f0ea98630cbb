"""The parts of run.py and of the book's build that work without an install."""

import http.client
import runpy
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import run

ROOT = Path(__file__).parents[1]


def test_the_server_is_on_loopback_and_moves_off_a_busy_port(tmp_path):
    (tmp_path / "index.html").write_text("the book")
    with run.open_server(tmp_path, 0) as first:
        taken = first.server_address[1]
        with run.open_server(tmp_path, taken) as second:
            host, port = second.server_address
            assert host == "127.0.0.1" and port != taken
            threading.Thread(target=second.handle_request, daemon=True).start()
            connection = http.client.HTTPConnection(host, port, timeout=10)
            connection.request("GET", "/")
            assert connection.getresponse().read() == b"the book"


def test_a_failed_build_is_not_remembered(tmp_path, monkeypatch):
    def fail(*arguments):
        raise subprocess.CalledProcessError(1, arguments)

    (tmp_path / ".doctrees").mkdir()
    monkeypatch.setattr(run, "BUILD", tmp_path)
    monkeypatch.setattr(run, "python", fail)
    monkeypatch.setattr(run, "set_up", lambda: None)
    assert run.main(["build"]) == 1
    assert not (tmp_path / ".doctrees").exists()


@pytest.mark.parametrize("arguments", [[], ["serve"], ["build", "-x"], ["read", "--port", "99999"]])
def test_a_wrong_command_is_refused_before_anything_is_installed(arguments):
    with pytest.raises(SystemExit, match="2"):
        run.parse(arguments)


def test_run_py_needs_only_the_standard_library():
    bare = subprocess.run([sys.executable, "-S", ROOT / "run.py", "--help"], capture_output=True)
    assert bare.returncode == 0 and b"refresh" in bare.stdout


def test_the_builds_fingerprint_follows_the_source_and_ignores_bytecode(tmp_path):
    fingerprint = runpy.run_path(ROOT / "book" / "_ext" / "book_build.py")["fingerprint"]
    (tmp_path / "__pycache__").mkdir()
    (tmp_path / "solver.py").write_text("x = 1")
    before = fingerprint(tmp_path)
    (tmp_path / "__pycache__" / "solver.pyc").write_text("compiled")
    assert fingerprint(tmp_path) == before
    (tmp_path / "solver.py").write_text("x = 2")
    assert fingerprint(tmp_path) != before
