"""Python's side of native/scan.c: the state that the two share while they take turns."""

import ctypes

from hairpin.compiler import _c
from hairpin.compiler._c import Doubt, Stop
from hairpin.compiler.zone.name import ROOT, Name, from_sort_key
from hairpin.compiler.zone.spool import Spool

from . import limits as zonelimits
from .problems import LimitError, Place

__all__ = ["Doubt", "Scanner"]


class Scanner:
    """Its spool must be closed."""

    def __init__(self, origin: Name | None) -> None:
        self.native = native = _c.Scan()
        _c.scan_start(native, origin, len(origin or b""))
        native.max_records, native.max_data = zonelimits.RECORDS, zonelimits.DATA_BYTES
        self.spool = Spool(native.spool)
        self._rdata = ctypes.create_string_buffer(_c.MAX_RDATA)

    @property
    def owner(self) -> bytes | None:
        """As a sort key."""
        return _key(self.native.owner)

    @owner.setter
    def owner(self, key: bytes | None) -> None:
        self.native.owner.length = -1 if key is None else len(key)
        ctypes.memmove(self.native.owner.bytes, key or b"", len(key or b""))

    @property
    def origin(self) -> bytes | None:
        """In wire form, and in the letter case given."""
        return bytes(self.native.origin.wire)[: self.native.origin.length] or None

    @origin.setter
    def origin(self, wire: bytes | None) -> None:
        self.native.origin.length = len(wire or b"")
        ctypes.memmove(self.native.origin.wire, wire or b"", len(wire or b""))

    @property
    def place(self) -> Place:
        return Place(self.native.source, self.native.line)

    @property
    def apex(self) -> Name | None:
        """The owner of the first SOA."""
        key = _key(self.native.apex)
        return None if key is None else from_sort_key(key)

    @property
    def apex_place(self) -> Place:
        return Place(self.native.apex_source, self.native.apex_line)

    def read(self, text: bytes, start: int) -> int:
        """Let C add entries. Returns the position of the first that it leaves."""
        start = _c.scan_text(self.native, text, start, len(text))
        self._raise_if_stopped()
        return start

    def rdata(self, rtype: int, words: list[bytes]) -> bytes | None:
        """In wire form, or None if C cannot read the words."""
        text = b"(%b)\n" % b" ".join(words)
        size = _c.scan_rdata(self.native, rtype, text, len(text), self._rdata)
        return None if size < 0 else ctypes.string_at(self._rdata, size)

    def needs_origin(self, rtype: int, words: list[bytes]) -> bool:
        """Whether an origin is all that `rdata` lacks. There must be none."""
        self.origin = ROOT
        rdata, self.origin = self.rdata(rtype, words), None
        return rdata is not None

    def doubt(self, doubt: Doubt) -> None:
        """Of the record that is added next."""
        self.native.doubts |= 1 << doubt

    def add(self, ttl: int | None, rtype: int, rdata: bytes) -> None:
        """At the owner and place that stand. Without a TTL it inherits one."""
        _c.scan_add(self.native, -1 if ttl is None else ttl, rtype, rdata, len(rdata))
        self._raise_if_stopped()

    def _raise_if_stopped(self) -> None:
        if not (stop := self.native.stop):
            return
        if stop == Stop.RECORDS:
            raise LimitError(f"the zone has more than the limit of {zonelimits.RECORDS:,} records")
        if stop == Stop.DATA:
            limit = zonelimits.DATA_BYTES >> 30
            raise LimitError(f"the zone's data is over the limit of {limit} GiB")
        raise MemoryError


def _key(key: _c.Key) -> bytes | None:
    return bytes(key.bytes)[: key.length] if key.length >= 0 else None
