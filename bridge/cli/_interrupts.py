"""Ctrl-C ends every command within a second.

Python runs a signal's handler only when the main thread is back in Python code, and a call into librdkafka, a name
lookup or a destructor can keep it away for much longer. So a watchdog thread also hears the signal. It gives the
command most of a second to stop in good order, and then ends the process itself.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

_GRACE_S = 0.75
_LAST_STEPS_S = 0.1
_SHOW_CURSOR = b"\x1b[?25h"

exit_status = 130  # After an interruption. A command for which that is the normal end sets it to 0.
_interrupted = False


def guard(command: Callable[[], int]) -> int:
    """Runs the whole program, and returns its exit status unless it is interrupted."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=(reader,), name="watchdog", daemon=True).start()
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # A shell starts its background jobs that way.
        signal.signal(signal.SIGINT, _interrupt)
    try:
        return command()
    finally:
        if _interrupted:  # However the command ended, since a library may turn the exception into one of its own.
            leave(exit_status)


def raise_on_stop_signals() -> None:
    """Makes SIGTERM and SIGHUP raise KeyboardInterrupt too, for a command that has processes and files to remove."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # This respects nohup.
            signal.signal(number, _interrupt)


def leave(status: int) -> NoReturn:
    """Ends the process without Python's own shutdown, which waits for threads and runs librdkafka's destructors."""
    try:
        if multiprocessing := sys.modules.get("multiprocessing"):
            for worker in multiprocessing.active_children():
                worker.kill()
        if "rich.live" in sys.modules:  # Its progress bar and its live table hide the cursor.
            for descriptor in filter(os.isatty, (1, 2)):
                os.write(descriptor, _SHOW_CURSOR)
        if logging := sys.modules.get("logging"):
            logging.shutdown()
        sys.stdout.flush()
    finally:
        os._exit(status)


def _interrupt(*_: object) -> None:
    global _interrupted
    if not _interrupted:  # A second signal must not cut the clean-up short.
        _interrupted = True
        # The exception may land in a destructor, or make a thread fail, and Python would print a traceback for that.
        sys.unraisablehook = lambda _: None
        threading.excepthook = lambda _: None
        raise KeyboardInterrupt


def _watch(signals: int) -> None:
    while os.read(signals, 1)[0] != signal.SIGINT:
        pass
    time.sleep(_GRACE_S)
    with suppress(RuntimeError):  # No thread can start once Python is shutting down.
        threading.Thread(target=leave, args=(exit_status,), daemon=True).start()  # A flush may block for ever.
        time.sleep(_LAST_STEPS_S)
    os._exit(exit_status)
