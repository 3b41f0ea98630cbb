"""The parts of run.py that work without an install."""

import subprocess
import sys
from pathlib import Path

import pytest

import run

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "arguments",
    [[], ["serve"], ["build", "-x"], ["read", "--port", "99999"], ["grade", "x", "--timeout=0"]],
)
def test_a_wrong_command_is_refused_before_anything_is_installed(arguments):
    with pytest.raises(SystemExit, match="2"):
        run.parse(arguments)


def test_run_py_needs_only_the_standard_library():
    bare = subprocess.run([sys.executable, "-S", ROOT / "run.py", "--help"], capture_output=True)
    assert bare.returncode == 0 and b"refresh" in bare.stdout
