"""The compiler's C loops (each room's `native` folder)."""

import ctypes
from functools import cache
from pathlib import Path

_PATH = str(Path(__file__).with_name("_native.so"))


@cache
def library() -> ctypes.CDLL:
    return ctypes.CDLL(_PATH)


@cache
def quick_library() -> ctypes.PyDLL:
    """Keeps the GIL, which a call of a microsecond might wait milliseconds to get back."""
    return ctypes.PyDLL(_PATH)
