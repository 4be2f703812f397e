"""The bytes of a journal: one snapshot of a zone, then steps. docs/transfers.md has the layout."""

import ctypes
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hairpin.compiler.boundary import address_of
from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.table import NO_ROWS, Run
from hairpin.compiler.zone.zone import Zone

from .change import Change, difference
from .edit import applied
from .state import State, trimmed

MAGIC = b"HPJOURNL"
VERSION = 2
_PREAMBLE = struct.Struct("<8sI")
_MARK = b"HPje"
_HEAD = struct.Struct("<4sQI")  # mark, length and CRC of the body; then comes the head's own CRC
_HEAD_SIZE = _HEAD.size + 4
_TIME = struct.Struct("<d")
_SERIALS = struct.Struct("<II")
_LONG_COPY = 1 << 20


class JournalError(Exception):
    """A journal that cannot be read or written."""


class NewerJournalError(JournalError):
    pass


@dataclass(frozen=True)
class Contents:
    state: State
    snapshot_end: int
    end: int  # of the last good entry
    damaged: bool  # good entries follow a bad one, so this is not just a write cut short
    outdated: bool  # its format is an older one, so no step may be added to it


def _entry(fields: Sequence[bytes]) -> list[bytes]:
    body = [part for field in fields for part in (len(field).to_bytes(4, "little"), field)]
    checksum = 0
    for part in body:
        checksum = zlib.crc32(part, checksum)
    head = _HEAD.pack(_MARK, sum(map(len, body)), checksum)
    return [head + zlib.crc32(head).to_bytes(4, "little"), *body]


def _pack_change(change: Change) -> bytes:
    return _SERIALS.pack(change.old_serial, change.new_serial) + change.wire


def encode_snapshot(state: State) -> list[bytes]:
    """The start of a journal, in parts, so that a large zone is never copied."""
    zone, filed = state.zone, state.filed
    tables = zone.names, zone.hashed, zone.ttls
    fields = [zone.origin, _TIME.pack(state.checked_at), bytes(len(t.runs) for t in tables)]
    fields += (part for table in tables for run in table.runs for part in run)
    fields.append(_pack_change(difference(zone, filed)) if filed and state.has_updates else b"")
    fields += map(_pack_change, state.history)
    return [_PREAMBLE.pack(MAGIC, VERSION), *_entry(fields)]


def encode_step(when: float, change: Change | None) -> bytes:
    """Without a change, a step says that a primary confirmed the version."""
    fields = [_TIME.pack(when), _pack_change(change) if change else b""]
    return b"".join(_entry([*fields, *change.ttls] if change and change.ttls.data else fields))


def _body_at(data: bytes, at: int) -> memoryview | None:
    """The body of the entry at `at`, if all of it is there and unharmed."""
    head, start = data[at : at + _HEAD.size], at + _HEAD_SIZE
    if start > len(data) or data[at + _HEAD.size : start] != zlib.crc32(head).to_bytes(4, "little"):
        return None
    mark, length, checksum = _HEAD.unpack(head)
    body = memoryview(data)[start : start + length]
    return body if (mark, length, checksum) == (_MARK, len(body), zlib.crc32(body)) else None


def _has_entry_after(data: bytes, at: int) -> bool:
    while (at := data.find(_MARK, at + 1)) >= 0:
        if _body_at(data, at) is not None:
            return True
    return False


def _fields(body: memoryview) -> Iterator[memoryview]:
    at = 0
    while at < len(body):
        end = at + 4 + int.from_bytes(body[at : at + 4], "little")
        if end > len(body):
            raise ValueError("a field is cut short")
        yield body[at + 4 : end]
        at = end


def _copied(field: memoryview) -> bytes:
    if len(field) < _LONG_COPY:
        return bytes(field)
    copy = bytes(len(field))
    ctypes.memmove(address_of(copy), address_of(field), len(field))  # without the GIL
    return copy


def _time(field: memoryview) -> float:
    when: float = _TIME.unpack(field)[0]
    if not math.isfinite(when):
        raise ValueError("a time is not a number")
    return when


def _change(field: memoryview, ttls: Run = NO_ROWS) -> Change:
    old_serial, new_serial = _SERIALS.unpack_from(field)
    return Change(old_serial, new_serial, _copied(field[_SERIALS.size :]), ttls)


def _runs(fields: Sequence[memoryview]) -> list[Run]:
    pairs = zip(fields[::2], fields[1::2], strict=True)
    return [Run(_copied(data), _copied(offsets)) for data, offsets in pairs]


def _take_tables(fields: list[memoryview], version: int) -> list[list[Run]]:
    """The runs of each of a zone's tables, newest first."""
    tables = []
    for count in (2, 2, 0) if version == 1 else fields.pop(0):
        runs = _runs(fields[: 2 * count])
        tables.append(runs[::-1] if version == 1 else runs)
        del fields[: 2 * count]
    return tables


def decode(data: bytes, origin: Name, primary: bool) -> Contents:
    """The last version that can be reached. Raises JournalError if there is none."""
    if len(data) < _PREAMBLE.size or not data.startswith(MAGIC):
        raise JournalError("it is not a Hairpin journal")
    if not 1 <= (version := _PREAMBLE.unpack_from(data)[1]) <= VERSION:
        error = NewerJournalError if version > VERSION else JournalError
        raise error(f"it has format {version}, and this Hairpin reads formats 1 to {VERSION}")
    snapshot = _body_at(data, _PREAMBLE.size)
    if snapshot is None:
        raise JournalError("its snapshot is damaged or cut short")
    try:
        return _replay(data, version, snapshot, origin, primary)
    except (ValueError, IndexError, struct.error) as error:
        raise JournalError(f"its contents do not add up ({error})") from None


def _replay(
    data: bytes, version: int, snapshot: memoryview, origin: Name, primary: bool
) -> Contents:
    name, when, *fields = _fields(snapshot)
    if name != origin:
        raise JournalError("it belongs to another zone")
    names, hashed, ttls = _take_tables(fields, version)
    zone = Zone.checked(origin, names, hashed, ttls)
    if zone.soa is None:
        raise ValueError("the SOA record is missing")
    to_file, *past = fields
    steps = []
    at = snapshot_end = _PREAMBLE.size + _HEAD_SIZE + len(snapshot)
    while (body := _body_at(data, at)) is not None:
        when, step, *edits = _fields(body)
        if step:
            steps.append(_change(step, *_runs(edits)[:1]))
        at += _HEAD_SIZE + len(body)
    current = applied(zone, steps)
    state = State(
        current,
        applied(zone, [_change(to_file)] if to_file else []) if primary else None,
        trimmed((*map(_change, past), *steps), current),
        _time(when),
    )
    return Contents(state, snapshot_end, at, _has_entry_after(data, at), version < VERSION)
