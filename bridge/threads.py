"""Running a call that may never return, such as one into librdkafka or to a disk."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_T = TypeVar("_T")


def on_a_thread(call: Callable[[], _T]) -> "Future[_T]":
    """Unlike an executor's, its thread does not keep the process from ending."""
    outcome: Future[_T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="call", daemon=True).start()
    return outcome
