"""Quick packers for the store's structures, derived from their declaration."""

import ctypes
import struct
from typing import Any

from . import layout

_CODES = {1: "B", 2: "H", 4: "I", 8: "Q"}


def _packer(structure: Any) -> struct.Struct:
    """Takes the fields in order, nested ones spread out, and leaves `spare` ones zero."""
    codes = "<"
    for name, kind in structure._fields_:
        if name == "spare":
            codes += f"{ctypes.sizeof(kind)}x"
        elif issubclass(kind, ctypes.Structure):
            codes += _packer(kind).format[1:]
        elif issubclass(kind, ctypes.Array):
            element: Any = kind
            codes += f"{element._length_}{_CODES[ctypes.sizeof(element._type_)]}"
        else:
            codes += _CODES[ctypes.sizeof(kind)]
    packer = struct.Struct(codes)
    assert packer.size == ctypes.sizeof(structure), "the structure has hidden padding"
    return packer


ASSEMBLY = _packer(layout.Assembly)
ENTRY = _packer(layout.Entry)
EXTENT = _packer(layout.Extent)
FRAGMENT = _packer(layout.Fragment)
HEADER = _packer(layout.Header)
PAGE = _packer(layout.Page)
PLAN = _packer(layout.Plan)
RECORD = _packer(layout.Record)
RELOCATION = _packer(layout.Relocation)
REST = _packer(layout.Rest)
REWRITE = _packer(layout.Rewrite)
ZONE_ROW = _packer(layout.ZoneRow)


def padded(data: bytes, multiple: int) -> bytes:
    return data + bytes(-len(data) % multiple)
