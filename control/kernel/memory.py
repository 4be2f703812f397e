"""Giving freed memory back to the kernel."""

import ctypes
from contextlib import suppress


def release_memory() -> None:
    """glibc keeps what a big load has freed unless it is asked; other C libraries lack the call."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
