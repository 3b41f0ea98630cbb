"""Read, build, test, publish and teach from the book. Needs only Python 3.11 or later.

Every command first makes .venv and installs what it needs there, if that is not yet done.
"""

import argparse
import contextlib
import hashlib
import os
import platform
import re
import signal
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PEERS = ROOT / ".venv-peers"
BENCHMARKS = (
    "shortest_queue",
    "pools",
    "expected_delay",
    "hysteresis",
    "drift",
    "certificates",
    "multiserver",
    "sizing_logs",
    "approximations",
    "false_alarms",
    "azure_logs",
    "hard_inputs",
    "interval_coverage",
    "random_systems",
    "peers",
)
# The newest Python for which the pinned packages have wheels.
NEWEST_PYTHON = (3, 15)
NEED_TOOLS = ("install", "test", "lint", "site", "assign", "grade")


def interpreter(home: Path) -> Path:
    return home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def python(*arguments: str, home: Path = VENV, folder: Path = ROOT, **variables: str) -> None:
    """Run the Python of the environment in ``home``, and raise if it fails."""
    environment = {
        **os.environ,
        "PATH": f"{interpreter(home).parent}{os.pathsep}{os.environ.get('PATH', '')}",
        "PYTHONPATH": str(ROOT),
        # Notebooks must run on this environment's kernel, not on one of the user's.
        "JUPYTER_PREFER_ENV_PATH": "1",
        "PYTHONUTF8": "1",
        **variables,
    }
    with subprocess.Popen(
        [str(interpreter(home)), *arguments], cwd=folder, env=environment
    ) as child:
        try:
            child.wait()
        except KeyboardInterrupt:
            # Ctrl-C has reached the child too. Any other signal has not, so pass it on.
            try:
                child.wait(timeout=3)
            except subprocess.TimeoutExpired:
                child.terminate()
                child.wait()
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, arguments)


def this_machine() -> str:
    version = f"{platform.python_implementation()} {platform.python_version()}"
    release = platform.mac_ver()[0] and f" (macOS {platform.mac_ver()[0]})"
    return f"{version} on {sysconfig.get_platform()}{release}"


def why_no_wheels() -> str | None:
    """Return what rules out this Python, if that is known without asking pip."""
    if sys.implementation.name != "cpython":
        return "the pinned packages have wheels only for CPython"
    if sys.maxsize < 2**32:
        return "this Python is 32-bit, and SciPy has wheels only for 64 bits"
    if sys.version_info[:2] > NEWEST_PYTHON:
        return "the pinned packages are older than this Python, and have no wheels for it"
    return None


def cannot_set_up(cause: str) -> str:
    newest = ".".join(map(str, NEWEST_PYTHON))
    return (
        f"Cannot set up with {this_machine()}: {cause}.\n"
        f"Run this with a 64-bit CPython from 3.11 to {newest}. "
        "book/appendices/running.md lists the systems that have wheels."
    )


def explain(errors: str) -> str:
    """Name the cause of a failed install, given what pip wrote."""
    if re.search("Retrying|Could not fetch URL|connection broken", errors):
        return "Cannot set up: pip could not reach its package index. Check the network or proxy."
    missing = re.search(r"No matching distribution found for ([^\s;]+)", errors) or re.search(
        r"no matching distributions available for your environment:\s+(\S+)", errors
    )
    if missing:
        return cannot_set_up(f"pip found no wheel of {missing[1]} for it")
    return "Cannot set up: pip failed, for the reason above."


def install(home: Path, *arguments: str) -> None:
    """Install from wheels alone. A build from source needs compilers, and can take an hour."""
    options = "--quiet", "--disable-pip-version-check", "--no-compile", "--only-binary=:all:"
    done = subprocess.run(
        [str(interpreter(home)), "-m", "pip", "install", *options, *arguments],
        cwd=ROOT,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
    )
    if done.returncode:
        sys.exit(f"{done.stderr[-2000:]}\n{explain(done.stderr)}")


def made_by_another_python(home: Path) -> bool:
    try:
        settings = (home / "pyvenv.cfg").read_text(encoding="utf-8")
    except OSError:
        return False
    found = re.search(r"^version = (\d+)\.(\d+)", settings, re.MULTILINE)
    return found is not None and (int(found[1]), int(found[2])) != sys.version_info[:2]


def set_up(requirements: str, home: Path = VENV) -> None:
    stamp = home / f"installed-{Path(requirements).name}"
    names = ("requirements.txt", requirements, "pyproject.toml")
    # The folder's path counts too: an environment does not survive being moved.
    recipe = b"".join((ROOT / name).read_bytes() for name in names) + os.fsencode(ROOT)
    wanted = hashlib.sha256(recipe).hexdigest()
    if interpreter(home).exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    if cause := why_no_wheels():
        sys.exit(cannot_set_up(cause))
    print(
        f"Installing {requirements} into {home.name}; the first time, this takes minutes.",
        flush=True,
    )
    try:
        venv.create(
            home, clear=made_by_another_python(home), with_pip=True, symlinks=os.name != "nt"
        )
    except (subprocess.CalledProcessError, OSError) as error:
        sys.exit(f"Could not make {home}: {error}\nOn Debian or Ubuntu, install python3-venv.")
    # The pip that comes with Python 3.11 takes twice as long.
    install(home, "pip>=26")
    install(home, "-r", requirements)
    if not [*home.glob("Lib/site-packages/numba"), *home.glob("lib/*/site-packages/numba")]:
        print(f"Numba is left out for {this_machine()}, so simulations will be slower.")
    # Python compiles what it imports, which is far less than pip would, unless it is told not to.
    if sys.dont_write_bytecode:
        files = "-x", r"[/\\]tests[/\\]", str(home)
        with contextlib.suppress(subprocess.CalledProcessError):  # a few files never compile
            python("-W", "ignore", "-m", "compileall", "-qq", "-j0", *files, home=home)
    stamp.write_text(wanted)


def port_number(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"a port is a number from 0 to 65535, not {text!r}")
    return int(text)


def seconds(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"give a whole number of seconds, not {text!r}")
    return int(text)


def count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"give a whole number above 0, not {text!r}")
    return int(text)


def parse(arguments: list[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    read = commands.add_parser("read", help="build the book and serve it here, with live cells")
    read.add_argument("--port", type=port_number, default=8000, help="the port to try first")
    read.add_argument("--no-browser", action="store_true", help="only print the address")
    commands.add_parser("build", help="build the pages into _build/html")
    commands.add_parser("notebooks", help="copy the chapters into my-notebooks, to edit")
    site = commands.add_parser("site", help="build the site to publish into _build/site")
    site.add_argument("--repository", help="its GitHub address, for Colab and Binder buttons")
    commands.add_parser("pdf", help="build the book as a PDF; needs TeX")

    assign = commands.add_parser("assign", help="make the students' copies of the coursework")
    grade = commands.add_parser("grade", help="grade a class's submissions; runs their code")
    grade.add_argument("submissions", type=Path, help="a folder or a zip, which is never changed")
    grade.add_argument("--timeout", type=seconds, help="seconds a cell: 60, or 600 without Numba")
    grade.add_argument("--jobs", type=count, help="notebooks run at once; by default, one a core")
    grade.add_argument("--worksheet", type=Path, help="Moodle's grading worksheet, as a CSV file")
    grade.add_argument("--plain", action="store_true", help="take each entry's name as a student's")
    grade.add_argument("--assignment", default="", help="the one that this work is for, such as a5")
    for command, default, folder in (
        (assign, "assignments", "a new or empty folder"),
        (grade, "grades", "a new or empty folder, or that of an earlier run"),
    ):
        command.add_argument("--seed", type=int, help="sets the term's parameters; 0 by default")
        command.add_argument("--output", type=Path, default=default, help=folder)

    commands.add_parser("install", help="only set up .venv, with what every command needs")
    commands.add_parser("test", help="run all tests; takes --quick, and pytest's arguments")
    commands.add_parser("lint", help="run ruff and mypy")
    refresh = commands.add_parser("refresh", help="run notebooks and store their outputs")
    refresh.add_argument("notebooks", type=Path, nargs="*", help="by default, all of the book's")
    commands.add_parser("bench", help="run all benchmarks, or those named", add_help=False)
    options, rest = parser.parse_known_args(arguments)
    if rest and options.command not in ("test", "bench"):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return options, rest


def main(arguments: list[str]) -> int:
    options, rest = parse(arguments)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"This needs Python 3.11 or later, not {sys.version.split()[0]}.")
    try:
        set_up("requirements-tools.txt" if options.command in NEED_TOOLS else "requirements.txt")
        if options.command == "test":
            parallel = "-n", "auto", "--maxprocesses=4", "--dist=loadgroup"
            python(
                "-m",
                "pytest",
                "--nbval",
                "--nbval-current-env",
                *parallel,
                *rest,
                OMP_NUM_THREADS="1",
            )
        elif options.command == "lint":
            python("-m", "ruff", "check", ".")
            python("-m", "ruff", "format", "--check", ".")
            python("-m", "mypy")
        elif options.command == "bench":
            for name in [name for name in BENCHMARKS if name in rest] or BENCHMARKS:
                if name == "peers":
                    set_up("benchmarks/peers.txt", PEERS)
                flags = (word for word in rest if word not in BENCHMARKS)
                python(f"benchmarks/{name}.py", *flags, home=PEERS if name == "peers" else VENV)
        elif options.command != "install":
            package = "coursework" if options.command in ("assign", "grade") else "publishing"
            python("-P", "-m", package, *arguments, folder=Path.cwd())
    except subprocess.CalledProcessError as error:
        return error.returncode
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main(sys.argv[1:]))
