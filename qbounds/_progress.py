"""A one-line progress bar on standard error, shown only once a job has run for a while.

It is written here because the package may depend on nothing but NumPy and SciPy.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

DELAY = 1.0  # seconds before the bar appears
_CELLS = 20
_hidden = ContextVar("hidden", default=False)


@contextmanager
def no_bars() -> Iterator[None]:
    """Hide the bars that are started inside, so that they do not overwrite an outer one."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


class Progress:
    """A context manager. Setting ``QBOUNDS_PROGRESS=0`` in the environment hides every bar."""

    def __init__(self, label: str, enabled: bool = True) -> None:
        self._label = label
        self._enabled = (
            enabled
            and not _hidden.get()
            and sys.stderr is not None
            and os.environ.get("QBOUNDS_PROGRESS") != "0"
        )
        self._started = time.monotonic()
        self._due = self._started + DELAY
        self._fraction, self._note, self._width = 0.0, "", 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._width:
            self._write(" " * self._width + "\r")

    def update(self, fraction: float, note: str) -> None:
        self._fraction, self._note = min(max(fraction, 0.0), 1.0), note
        self.tick()

    def tick(self) -> None:
        """Redraw the bar if it is due. This is cheap enough to call often."""
        now = time.monotonic()
        if not self._enabled or now < self._due:
            return
        self._due = now + DELAY / 2
        done = "#" * round(_CELLS * self._fraction)
        line = f"{self._label} [{done:-<{_CELLS}}] {self._note}, {now - self._started:.0f} s"
        self._width = max(self._width, len(line))
        self._write(line.ljust(self._width))

    @staticmethod
    def _write(text: str) -> None:
        print("\r" + text, end="", file=sys.stderr, flush=True)
