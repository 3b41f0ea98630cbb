"""Keep each notebook's outputs in step with the code that computes them.

A notebook carries a *stamp*: a hash of its code cells, of `qbounds`, and of the numerical
libraries' versions. The build uses the stored outputs only if the stamp is right, and runs the
notebook if not.
"""

import functools
import hashlib
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import nbformat
import zmq
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbformat import NotebookNode

from publishing import BOOK, BUILD, ROOT

LIBRARIES = ("numpy", "scipy", "sympy", "matplotlib", "pandas")
# The HTML of a slider or an animation is for the site alone. It is stored in its output's
# metadata, where viewers ignore it and show the still.
FRAMES = "qbounds_frames"
_FOR_THE_SITE = ('<div class="qb-slider"', '<div class="qb-animation"')


def fingerprint(package: Path) -> str:
    """Hash a package's files, and the versions of the libraries that compute with it."""
    digest = hashlib.sha256(" ".join(map(version, LIBRARIES)).encode())
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*")):
        if name.endswith((".py", ".mplstyle")):
            digest.update(name.encode() + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


@functools.cache
def library() -> str:
    return fingerprint(ROOT / "qbounds")


def stamp(notebook: NotebookNode) -> str:
    code = (cell.source for cell in notebook.cells if cell.cell_type == "code")
    return hashlib.sha256("\0".join([library(), *code]).encode()).hexdigest()[:20]


def read(path: Path) -> NotebookNode:
    """Read a notebook. Validating it would take most of the time."""
    notebook: NotebookNode = nbformat.v4.reads(path.read_text(encoding="utf-8"))
    return notebook


class _Encrypted(AsyncKernelManager):
    """Encrypts a kernel's traffic where that is possible; ipykernel warns if it does not."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.transport_encryption = "auto" if zmq.has("curve") else "disabled"


def execute(notebook: NotebookNode, folder: Path, **variables: str) -> None:
    """Run a notebook in place, with these extra environment variables."""
    client = NotebookClient(
        notebook,
        kernel_manager_class=_Encrypted,
        timeout=900,
        record_timing=False,
        store_widget_state=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(folder)}},
    )
    client.execute(env={**os.environ, "QBOUNDS_PROGRESS": "0", **variables})


def _run(path: Path, target: Path) -> None:
    print(f"Running {path.name}", flush=True)
    notebook = read(path)
    # The kernel imports the qbounds beside the book, whatever is installed.
    execute(
        notebook, path.parent, PYTHONPATH=str(ROOT), QBOUNDS_SLIDERS="frames", OMP_NUM_THREADS="1"
    )
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("data", {}).get("text/html", "").startswith(_FOR_THE_SITE):
                output.metadata[FRAMES] = output.data.pop("text/html")
    notebook.metadata["qbounds_stamp"] = stamp(notebook)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(nbformat.writes(notebook) + "\n", encoding="utf-8", newline="\n")


def _run_all(pairs: Iterable[tuple[Path, Path]]) -> None:
    # The longest go first, and the size of the file is a fair guess at that.
    ordered = sorted(pairs, key=lambda pair: -pair[0].stat().st_size)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        for _ in pool.map(lambda pair: _run(*pair), ordered):
            pass


def refresh(paths: Iterable[Path]) -> None:
    """Run notebooks and store their outputs, which nbval then holds them to."""
    _run_all((path, path) for path in paths)


def _is_run_of(run: NotebookNode, notebook: NotebookNode) -> bool:
    # Clearing the outputs in an editor leaves the stamp behind.
    complete = all(cell.get("execution_count", 1) or not cell.source for cell in run.cells)
    return complete and run.metadata.get("qbounds_stamp") == stamp(notebook)


def _current_outputs(path: Path, notebook: NotebookNode) -> NotebookNode | None:
    """Return the notebook itself, or its run in the build folder, if either is current."""
    if os.environ.get("QBOUNDS_OUTPUTS") == "stored" or _is_run_of(notebook, notebook):
        return notebook
    if _cached(path).exists() and _is_run_of(run := read(_cached(path)), notebook):
        return run
    return None


def _cached(path: Path) -> Path:
    return BUILD / "outputs" / path.relative_to(BOOK)


def bring_up_to_date(paths: Iterable[Path]) -> None:
    """Run the notebooks whose outputs are stale, into the build folder."""
    _run_all((path, _cached(path)) for path in paths if _current_outputs(path, read(path)) is None)


def current(path: Path) -> NotebookNode:
    """Return a notebook with outputs that match its code. Its file is never changed."""
    notebook = read(path)
    if (run := _current_outputs(path, notebook)) is None:
        _run_all([(path, _cached(path))])
        run = read(_cached(path))
    code = ([cell for cell in book.cells if cell.cell_type == "code"] for book in (notebook, run))
    for cell, done in zip(*code, strict=True):
        cell.outputs, cell.execution_count = done.outputs, done.execution_count
    return notebook
