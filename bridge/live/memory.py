"""Keeping the process's memory level, however the bridge was installed and started."""

import ctypes
import os

_M_ARENA_MAX = -8  # From glibc's malloc.h.


def use_one_arena() -> None:
    """Call it early, since threads keep their arenas. A MALLOC_ARENA_MAX of the user's is respected.

    glibc gives new threads arenas of their own, and keeps in each what was freed there. Every restart of a channel
    brings new threads, so memory would grow until there are eight arenas for each core.
    """
    if "MALLOC_ARENA_MAX" not in os.environ:
        os.environ["MALLOC_ARENA_MAX"] = "1"  # Worker processes read this as they start.
        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):  # musl has neither arenas nor this function.
            mallopt(_M_ARENA_MAX, 1)


def release_freed_memory() -> None:
    """A reload's buffers are freed among blocks that last, where glibc would keep their pages."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
