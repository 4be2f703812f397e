"""What the generated `_c` modules stand on, and `address_of` for their callers.

This module imports nothing of Hairpin's, so that the build can read it.
"""

import ctypes
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

if TYPE_CHECKING:
    from _ctypes import CFuncPtr, _CArgObject

    from _typeshed import ReadableBuffer

Pointer: TypeAlias = "bytes | int | ctypes.Array[Any] | _CArgObject | CFuncPtr | None"
_Function = TypeVar("_Function", bound=Callable[..., object])

_BRIEF_BYTES = 1 << 18
_BYTES_AT = ctypes.c_size_t.from_buffer(ctypes.c_char_p(_SAMPLE := bytes(2))).value - id(_SAMPLE)


class Opaque(ctypes.c_void_p):
    """A pointer to a structure whose members only C knows."""

    @property
    def address(self) -> int:
        return self.value or 0


class Library:
    """The `_native.so` beside a generated module."""

    def __init__(self, module_file: str) -> None:
        path = os.path.join(os.path.dirname(module_file), "_native.so")
        self._releasing = ctypes.CDLL(path, use_errno=True)
        # A call of a microsecond might wait milliseconds to get the GIL back.
        self._quick = ctypes.PyDLL(path, use_errno=True)

    def function(self, name: str, quick: bool, result: Any, *arguments: Any) -> Any:
        function: Any = (self._quick if quick else self._releasing)[name]
        function.restype, function.argtypes = result, arguments
        if isinstance(result, type) and issubclass(result, Opaque):
            function.errcheck = _handle_or_none
        elif hasattr(result, "contents"):
            function.errcheck = _structure_or_none
        function.quick = function if quick else self.function(name, True, result, *arguments)
        return function


def _handle_or_none(result: Any, *_: Any) -> Any:
    return result or None


def _structure_or_none(result: Any, *_: Any) -> Any:
    return result.contents if result else None


def address_of(buffer: "ReadableBuffer") -> int:
    """Where the bytes lie. The caller keeps the buffer alive, and does not resize it."""
    if type(buffer) is bytes:
        return id(buffer) + _BYTES_AT
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(buffer))
    except (TypeError, ValueError):  # read-only or empty
        view = (ctypes.c_size_t * 10)()  # a Py_buffer, which opens with the address
        ctypes.pythonapi.PyObject_GetBuffer(ctypes.py_object(buffer), view, 0)
        address: int = view[0]
        ctypes.pythonapi.PyBuffer_Release(view)
        return address


def for_size(function: _Function, size: int) -> _Function:
    """A generated module's function, made to keep the GIL if it is to work on few bytes."""
    bound: Any = function
    return bound.quick if size < _BRIEF_BYTES else function


def code_address(function: Callable[..., object]) -> int:
    """Where a function of a generated module lies, for C to call."""
    bound: Any = function
    return ctypes.c_size_t.from_buffer(bound).value
