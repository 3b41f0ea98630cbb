"""Let Ctrl-C through while compiled code is busy.

Python acts on Ctrl-C only between calls into compiled code, and one factorisation can take minutes.
So a large job runs in another thread while the caller waits. An interrupted job cannot be stopped
inside its current call: it finishes that in the background, and then ends.
"""

import contextvars
import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import TypeVar

Result = TypeVar("Result")


@contextmanager
def interrupt_afterwards() -> Iterator[None]:
    """Hold Ctrl-C back until the end, around a short job that would swallow it."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return
    heard = []
    handler = signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if heard:
            signal.raise_signal(signal.SIGINT)


def interruptible(job: Callable[[], Result], large: bool) -> Result:
    elsewhere = threading.current_thread() is not threading.main_thread()
    if not large or elsewhere or sys.implementation.name != "cpython":
        return job()
    outcome: Future[Result] = Future()

    def work() -> None:
        # SuperLU ties its memory to the thread's state, which Python would free under it on exit.
        address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))()
        _kept_alive = ctypes.cast(address, ctypes.py_object).value
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)

    # An executor's threads would keep the program from exiting.
    thread = threading.Thread(target=contextvars.copy_context().run, args=[work], daemon=True)
    try:
        thread.start()
    except RuntimeError:  # a browser has no threads
        return job()
    try:
        while not outcome.done():
            wait([outcome], timeout=0.1)  # on Windows, a wait with no limit is deaf to Ctrl-C
    finally:
        if not outcome.done():
            number, reason = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(number, reason)
    return outcome.result()
