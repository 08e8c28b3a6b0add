"""Ctrl-C on one rank. Raised at any line, it would take that rank out of calls that the others wait in."""

import contextlib
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any


class _Held(threading.local):
    """Only the main thread gets signals, so any other keeps these defaults."""

    handler: Callable[[int, FrameType | None], Any] | None = None
    is_pending = False
    #: The present work sends no message, and all ranks will learn how it ends.
    is_allowed = False


_held = _Held()


def check_interrupt() -> None:
    """Runs the user's handler, if Ctrl-C has been pressed."""
    if _held.is_pending and _held.handler is not None:
        _held.is_pending = _held.is_allowed = False
        _held.handler(signal.SIGINT, None)


def _hold(number: int, frame: FrameType | None) -> None:
    # Under a tracer the innermost frame is the tracer's, so the whole stack is searched.
    modules = {caller.f_globals.get("__name__") for caller, _ in traceback.walk_stack(frame)} if frame else set()
    is_safe = _held.is_allowed and modules.isdisjoint((__name__, "contextlib", "secant.mpi._network"))
    # A second Ctrl-C always gets through, in case a rank is stuck in the user's code.
    is_second, _held.is_pending = _held.is_pending, True
    if is_safe or is_second:
        check_interrupt()


def allow_interrupts(is_allowed: bool) -> None:
    _held.is_allowed = is_allowed
    if is_allowed:
        check_interrupt()


@contextlib.contextmanager
def interrupts_held() -> Iterator[None]:
    """Ctrl-C waits for `check_interrupt`, or for the end of the block."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler) or handler is _hold:
        yield
        return
    _held.handler = handler
    signal.signal(signal.SIGINT, _hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        check_interrupt()
