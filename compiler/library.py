"""The compiler's C loops (each room's `native` folder)."""

import ctypes
from functools import cache
from pathlib import Path

_PATH = str(Path(__file__).with_name("_native.so"))


@cache
def library() -> ctypes.CDLL:
    return ctypes.CDLL(_PATH)
