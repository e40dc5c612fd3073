"""Giving freed memory back to the operating system."""

import ctypes
import sys


def release_free_memory() -> None:
    """Return the free pages of the heap, where the C library is glibc. Elsewhere do nothing.

    glibc keeps the memory of many freed arrays of moderate size, and never uses it for very large ones.
    """
    if sys.platform == "linux":
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if trim is not None:
            trim(0)
