"""A Sphinx extension that ties the book's pages to the code that computes them."""

import hashlib
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

import zmq
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from sphinx.application import Sphinx
from sphinx.config import Config

LIBRARIES = ("numpy", "scipy", "sympy", "matplotlib")


def fingerprint(package: Path) -> str:
    """Hash a package's files, and the versions of the libraries that compute with it."""
    digest = hashlib.sha256(" ".join(map(version, LIBRARIES)).encode())
    for path in sorted(package.rglob("*")):
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def encrypted_kernel_manager(**options: Any) -> AsyncKernelManager:
    """Encrypt a kernel's traffic where that is possible; ipykernel warns if it is not."""
    manager = AsyncKernelManager(**options)
    manager.transport_encryption = "auto" if zmq.has("curve") else "disabled"
    return manager


def configure(app: Sphinx, config: Config) -> None:
    root = Path(app.srcdir)
    # Sphinx reads, and so runs, every page again when this value changes.
    config.qbounds_fingerprint = fingerprint(root / "qbounds")
    # The kernels inherit these. They import the qbounds beside the book, whatever is installed.
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(root), os.getenv("PYTHONPATH")]))
    os.environ["QBOUNDS_SLIDERS"] = "frames"
    os.environ["QBOUNDS_PROGRESS"] = "0"
    # MyST-NB has no setting for the kernel manager.
    NotebookClient.kernel_manager_class = staticmethod(encrypted_kernel_manager)  # type: ignore[assignment]


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_config_value("qbounds_fingerprint", "", "env")
    app.connect("config-inited", configure)
    return {"parallel_read_safe": True}
