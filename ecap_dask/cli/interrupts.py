"""Signals that stop a command. Each unwinds it, so that locks are freed and queued jobs cancelled."""

from __future__ import annotations

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_AGAIN_SECONDS = 0.01


class _Terminated(KeyboardInterrupt):
    """By the signal in its argument."""


def signal_of(interrupt: KeyboardInterrupt) -> signal.Signals:
    return interrupt.args[0] if isinstance(interrupt, _Terminated) else signal.SIGINT


@contextmanager
def signals_as_interrupts() -> Iterator[None]:
    """SIGTERM and SIGHUP act as Ctrl-C does, and none of the three is lost."""

    def interrupt(number: int, _: object) -> None:
        raise _Terminated(signal.Signals(number))

    def again(dropped: sys.UnraisableHookArgs) -> None:
        # Python drops an exception that is raised in a finaliser, or in a callback from C such as numba's.
        if not isinstance(dropped.exc_value, KeyboardInterrupt):
            return usual(dropped)
        timer = threading.Timer(_AGAIN_SECONDS, _thread.interrupt_main, [signal_of(dropped.exc_value)])
        timer.start()
        restore.callback(timer.join)

    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            usual, sys.unraisablehook = sys.unraisablehook, again
            restore.callback(setattr, sys, "unraisablehook", usual)
            for number in signal.Signals:
                # A signal that is ignored, as under nohup, stays ignored.
                if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) != signal.SIG_IGN:
                    restore.callback(signal.signal, number, signal.signal(number, interrupt))
        yield
