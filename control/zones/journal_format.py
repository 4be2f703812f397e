"""The bytes of a journal: one snapshot of a zone, then steps. docs/transfers.md has the layout."""

import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.table import NO_ROWS, Run
from hairpin.compiler.zone.zone import Zone

from .change import Change, Draft, difference
from .state import State, trimmed

MAGIC = b"HPJOURNL"
VERSION = 1
_PREAMBLE = struct.Struct("<8sI")
_MARK = b"HPje"
_HEAD = struct.Struct("<4sQI")  # mark, length and CRC of the body; then comes the head's own CRC
_HEAD_SIZE = _HEAD.size + 4
_TIME = struct.Struct("<d")
_SERIALS = struct.Struct("<II")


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
    fields = [zone.origin, _TIME.pack(state.checked_at)]
    for table in zone.names, zone.hashed:
        fields += *table.flat(), *NO_ROWS
    if filed is not None and state.has_updates:
        fields.append(_pack_change(difference(zone, filed, zone.changed_names(filed))))
    else:
        fields.append(b"")
    fields += map(_pack_change, state.history)
    return [_PREAMBLE.pack(MAGIC, VERSION), *_entry(fields)]


def encode_step(when: float, change: Change | None) -> bytes:
    """Without a change, a step says that a primary confirmed the version."""
    return b"".join(_entry([_TIME.pack(when), _pack_change(change) if change else b""]))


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


def _fields(body: memoryview) -> Iterator[bytes]:
    at = 0
    while at < len(body):
        end = at + 4 + int.from_bytes(body[at : at + 4], "little")
        if end > len(body):
            raise ValueError("a field is cut short")
        yield bytes(body[at + 4 : end])
        at = end


def _time(field: bytes) -> float:
    when: float = _TIME.unpack(field)[0]
    if not math.isfinite(when):
        raise ValueError("a time is not a number")
    return when


def _change(field: bytes) -> Change:
    old_serial, new_serial = _SERIALS.unpack_from(field)
    return Change(old_serial, new_serial, field[_SERIALS.size :])


def _runs(fields: Sequence[bytes]) -> list[Run]:
    return [Run(*fields[2:]), Run(*fields[:2])]


def decode(data: bytes, origin: Name, primary: bool) -> Contents:
    """The last version that can be reached. Raises JournalError if there is none."""
    if len(data) < _PREAMBLE.size or not data.startswith(MAGIC):
        raise JournalError("it is not a Hairpin journal")
    if (version := _PREAMBLE.unpack_from(data)[1]) != VERSION:
        error = NewerJournalError if version > VERSION else JournalError
        raise error(f"it has format {version}, and this Hairpin reads format {VERSION}")
    snapshot = _body_at(data, _PREAMBLE.size)
    if snapshot is None:
        raise JournalError("its snapshot is damaged or cut short")
    try:
        return _replay(data, snapshot, origin, primary)
    except (ValueError, IndexError, struct.error) as error:
        raise JournalError(f"its contents do not add up ({error})") from None


def _replay(data: bytes, snapshot: memoryview, origin: Name, primary: bool) -> Contents:
    name, when, *fields = _fields(snapshot)
    if name != origin:
        raise JournalError("it belongs to another zone")
    zone = Zone.checked(origin, _runs(fields[:4]), _runs(fields[4:8]))
    if zone.soa is None:
        raise ValueError("the SOA record is missing")
    to_file, *past = fields[8:]
    filed, current = Draft(zone), Draft(zone)
    if to_file:
        filed.apply(_change(to_file).records())
    history = list(map(_change, past))
    at = snapshot_end = _PREAMBLE.size + _HEAD_SIZE + len(snapshot)
    while (body := _body_at(data, at)) is not None:
        when, step = _fields(body)
        if step:
            history.append(_change(step))
            current.apply(history[-1].records())
        at += _HEAD_SIZE + len(body)
    state = State(
        current.finish(),
        filed.finish() if primary else None,
        trimmed(tuple(history), zone),
        _time(when),
    )
    return Contents(state, snapshot_end, at, _has_entry_after(data, at))
