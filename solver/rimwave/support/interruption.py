"""Requests to stop early: signals from a person or a scheduler, and a limit on wall-clock time."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rimwave.support.errors import INTERRUPTED, StoppedError

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
_listeners: list["Interruption"] = []


def stop_if_asked(activity: str) -> None:
    """For the long parts of set-up, which have nothing to checkpoint."""
    if any(listener.requested() for listener in _listeners):
        raise StoppedError(f"interrupted while {activity}. No step was taken; run it again.")


@contextmanager
def keeping_signal_handlers() -> Iterator[None]:
    """Put back the handlers that a library resets behind Python's back."""
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            for number in (*_SIGNALS, signal.SIGHUP, signal.SIGPIPE):
                if (handler := signal.getsignal(number)) is not None:
                    signal.signal(number, handler)


class Interruption:
    def __init__(self, wall_time: float | None = None) -> None:
        self._deadline = time.monotonic() + (float("inf") if wall_time is None else wall_time)
        self._signalled_at: float | None = None

    def requested(self, time_needed: float = 0.0) -> bool:
        """Whether this rank should stop, if going on would take so many more seconds."""
        return self._signalled_at is not None or time.monotonic() + time_needed >= self._deadline

    def request(self) -> None:
        self._deadline = -float("inf")

    @contextmanager
    def listening(self, for_good: bool = False) -> Iterator[None]:
        """`for_good` is for a process that ends with the job, and must keep its exit status."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        previous = {x: signal.signal(x, self._note) for x in _SIGNALS if in_main_thread}
        _listeners.append(self)
        try:
            yield
        finally:
            _listeners.remove(self)
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_IGN if for_good else handler or signal.SIG_DFL)

    def _note(self, number: int, _: Any) -> None:
        now = time.monotonic()
        # A second Ctrl-C means now. One that follows at once is only the launcher's echo.
        if number == signal.SIGINT and self._signalled_at and now > self._signalled_at + 1:
            os._exit(INTERRUPTED)
        self._signalled_at = self._signalled_at or now
