"""Run a student's cells in a kernel of their own, with a time limit. This is not a sandbox."""

import os
import queue
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from jupyter_client.manager import start_new_kernel

from coursework.release import CHECKS

# A loop that prints would fill the memory long before the time limit.
_QUIET = "import os as _os, sys as _sys\n_sys.stdout = _sys.stderr = open(_os.devnull, 'w')"
_GRACE = 5  # seconds for an interrupted cell to stop
TIMEOUT, DEAD = "Timeout", "KernelDied"


class Failure(NamedTuple):
    kind: str
    message: str


ALREADY_DEAD = Failure(DEAD, "an earlier cell stopped the kernel")


class Kernel:
    def __init__(self, folder: str, timeout: float) -> None:
        self._timeout, self._lost = timeout, False
        self._manager, self._client = start_new_kernel(
            kernel_name="python3",
            cwd=folder,
            env={**os.environ, "QBOUNDS_PROGRESS": "0", "MPLBACKEND": "agg"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

    def run(self, code: str, timeout: float | None = None) -> Failure | None:
        if self._lost:
            return ALREADY_DEAD
        request = self._client.execute(code, silent=True, allow_stdin=False, stop_on_error=False)
        reply = self._reply(request, timeout or self._timeout)
        if reply is not None:
            failed = reply["status"] != "ok"
            return Failure(reply.get("ename", ""), reply.get("evalue", "")) if failed else None
        if not self._manager.is_alive():
            self._lost = True
            return Failure(DEAD, "it stopped the kernel")
        self._manager.interrupt_kernel()
        self._lost = self._reply(request, _GRACE) is None
        return Failure(TIMEOUT, f"it was still running after {self._timeout:g} s")

    def _reply(self, request: str, seconds: float) -> dict[str, str] | None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and self._manager.is_alive():
            try:
                message = self._client.get_shell_msg(timeout=0.2)
            except queue.Empty:
                continue
            if message["parent_header"].get("msg_id") == request:
                return dict(message["content"])
        return None

    def stop(self) -> None:
        self._client.stop_channels()
        self._manager.shutdown_kernel(now=True)


@contextmanager
def fresh_kernel(timeout: float) -> Iterator[Kernel]:
    """Yield a kernel that works in an empty folder, with the teacher's copy of checks.py."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        shutil.copy(CHECKS, folder)
        kernel = Kernel(folder, timeout)
        try:
            # The slow imports are not held against the student.
            kernel.run(f"{_QUIET}\nimport checks", timeout=300)
            yield kernel
        finally:
            kernel.stop()
