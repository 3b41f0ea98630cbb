"""Set up, build, serve and test the book. Needs only Python 3.11 or later.

Every command first makes .venv and installs requirements.txt into it, if that is not yet done.
"""

import argparse
import functools
import hashlib
import http.server
import os
import shutil
import socketserver
import subprocess
import sys
import venv
import webbrowser
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
SCRIPTS = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = SCRIPTS / ("python.exe" if os.name == "nt" else "python")
BUILD = ROOT / "_build"
SITE = BUILD / "html"
USUAL_PORT = 8000
BENCHMARKS = ("shortest_queue", "expected_delay", "hysteresis", "multiserver")


def python(*arguments: str) -> None:
    """Run the environment's Python in the project's folder, and raise if it fails."""
    environment = {
        **os.environ,
        "PATH": f"{SCRIPTS}{os.pathsep}{os.environ.get('PATH', '')}",
        # Notebooks must run on this environment's kernel, not on one of the user's.
        "JUPYTER_PREFER_ENV_PATH": "1",
        "PYTHONUTF8": "1",
    }
    subprocess.run([str(PYTHON), *arguments], cwd=ROOT, env=environment, check=True)


def set_up() -> None:
    stamp = VENV / "installed.txt"
    recipe = b"".join((ROOT / name).read_bytes() for name in ("requirements.txt", "pyproject.toml"))
    # The folder's path counts too: an environment does not survive being moved.
    wanted = hashlib.sha256(recipe + os.fsencode(ROOT)).hexdigest()
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print("Installing into .venv; the first time, this takes a few minutes.", flush=True)
    try:
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    except (subprocess.CalledProcessError, OSError) as error:
        sys.exit(f"Could not make {VENV}: {error}\nOn Debian or Ubuntu, install python3-venv.")
    python(
        "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-r", "requirements.txt"
    )
    stamp.write_text(wanted)


def build() -> None:
    """Build the site, running the notebooks again if they or the library have changed."""
    command = "from jupyter_book.cli.main import main; main()"
    try:
        python("-c", command, "build", ".", "--warningiserror", "--keep-going")
    except (subprocess.CalledProcessError, KeyboardInterrupt):
        # Sphinx would remember the pages that failed as done, and pass next time.
        shutil.rmtree(BUILD / ".doctrees", ignore_errors=True)
        raise


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def end_headers(self) -> None:
        self.send_header("Cache-Control", "no-cache")  # a rebuilt page shows at once
        super().end_headers()

    def log_message(self, format: str, *args: object) -> None:
        pass


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    # On Windows this option would let two servers share one port.
    allow_reuse_address = os.name != "nt"


def open_server(folder: Path, port: int) -> Server:
    """Listen on the loopback address: at ``port``, or at a free port if that one is taken."""
    handler = functools.partial(QuietHandler, directory=str(folder))
    try:
        return Server(("127.0.0.1", port), handler)
    except OSError:
        return Server(("127.0.0.1", 0), handler)


def serve(port: int, open_browser: bool) -> None:
    with open_server(SITE, port) as server:
        address = f"http://127.0.0.1:{server.server_address[1]}/"
        print(f"\nThe book is at {address}  (Ctrl-C stops the server)", flush=True)
        # With no screen, webbrowser would start a text browser and wait for it.
        has_screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
        if open_browser and has_screen:
            webbrowser.open(address)
        try:
            server.serve_forever()
        except KeyboardInterrupt:
            print()


def port_number(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"a port is a number from 0 to 65535, not {text!r}")
    return int(text)


def parse(arguments: list[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    read = commands.add_parser("read", help="build the book and serve it on this machine")
    read.add_argument("--port", type=port_number, default=USUAL_PORT, help="the port to try first")
    read.add_argument("--no-browser", action="store_true", help="only print the address")
    commands.add_parser("build", help="build the book into _build/html")
    commands.add_parser("test", help="run tests, doctests and notebooks; takes pytest's arguments")
    commands.add_parser("lint", help="run ruff and mypy")
    commands.add_parser("refresh", help="run all notebooks, or those named, and store the outputs")
    commands.add_parser("bench", help="run all benchmarks, or those named", add_help=False)
    options, rest = parser.parse_known_args(arguments)
    if rest and options.command not in ("test", "refresh", "bench"):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return options, rest


def main(arguments: list[str]) -> int:
    options, rest = parse(arguments)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"This needs Python 3.11 or later, not {sys.version.split()[0]}.")
    try:
        set_up()
        if options.command in ("read", "build"):
            build()
        if options.command == "read":
            serve(options.port, not options.no_browser)
        elif options.command == "test":
            python("-m", "pytest", "--nbval", "--nbval-current-env", *rest)
        elif options.command == "lint":
            python("-m", "ruff", "check", ".")
            python("-m", "ruff", "format", "--check", ".")
            python("-m", "mypy")
        elif options.command == "refresh":
            python("book/_ext/refresh.py", *rest)
        elif options.command == "bench":
            for name in [name for name in BENCHMARKS if name in rest] or BENCHMARKS:
                python(f"benchmarks/{name}.py", *(word for word in rest if word not in BENCHMARKS))
    except subprocess.CalledProcessError as error:
        return error.returncode
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
