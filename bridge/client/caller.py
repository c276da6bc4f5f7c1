"""The user's code that has called into this package."""

import inspect
import sys
import warnings
from types import FrameType


def warn(text: str, category: type[Warning]) -> None:
    """The warning is shown at the user's own line, however deep in the package it arose."""
    warnings.warn(text, category, stacklevel=_caller()[1])


def is_coroutine() -> bool:
    """Whether the call is written directly in an `async def`. Code in a notebook's cell is not."""
    return bool(_caller()[0].f_code.co_flags & (inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR))


def _caller() -> tuple[FrameType, int]:
    """Its frame, and how many frames lie between it and this function."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("bridge.client"):
        frame, depth = frame.f_back, depth + 1
    return frame, depth
