"""Read RFC 1035 zone files. docs/zones.md describes what is accepted."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from hairpin.compiler import _c
from hairpin.compiler.zone.name import (
    ROOT,
    Name,
    end_of,
    fold,
    labels,
    sort_key,
    to_text,
)
from hairpin.compiler.zone.rrset import SOA
from hairpin.compiler.zone.spool import contents, findings, small_zone
from hairpin.compiler.zone.table import TableError
from hairpin.compiler.zone.zone import Zone

from .encoding import TextError, with_line_feeds
from .fields import parse_name
from .notes import report_findings, report_notes
from .problems import EntryError, LimitError, Place, Problem, Report, ZoneError, printable
from .reader import NO_ORIGIN, Reader
from .scanner import Scanner

__all__ = ["Problem", "ZoneError", "ZoneFile", "parse_zone", "read_zone"]

_FILE_NAME = re.compile(r"(?:db\.)?([\w.-]+?)(?:\.(?:zone|db|hosts|signed|txt))*\.?", re.A | re.I)
_WHOLE_FILE = Place(0, 0)
_LEFT, _PLAIN = _c.Reading.LEFT, _c.Reading.PLAIN


class ZoneFile(NamedTuple):
    zone: Zone
    warnings: tuple[Problem, ...]
    sources: tuple[str, ...]  # the file and all that it includes


def read_zone(
    path: str | Path,
    origin: Name | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> ZoneFile:
    """Raises ZoneError with every error.

    Unless the file is small, `progress` gets the bytes read and their total every few
    milliseconds. Whatever it raises ends the reading.
    """
    file = os.fspath(path)
    loaded = _read_small(file, origin)
    if not loaded and origin is None:
        guess = _origin_in_file_name(os.path.basename(file))
        loaded = _read_small(file, guess) if guess and len(labels(guess)) > 1 else None
    return loaded or _read(file, origin, progress)


def parse_zone(text: str, origin: Name | None = None) -> ZoneFile:
    """As `read_zone`, for text that has no file and so cannot use $INCLUDE."""
    data = text.removeprefix("\ufeff").encode(errors="surrogatepass")
    with _reading("<text>", origin) as (scan, report):
        reader = Reader(scan, report)
        reader.read(with_line_feeds([data]), len(data))
        loaded = _finish(reader, scan, report, origin)
    meant = None if origin else _meant_by_export(loaded.zone)
    return parse_zone(text, meant) if meant else loaded


def locate(
    path: Path, origin: Name | None, causes: Iterable[tuple[Name, int, str]]
) -> list[Problem]:
    """Place each (owner, type, cause) at its line. A Zone keeps no lines, so this reads again."""
    problems = []
    with _reading(str(path), origin) as (scan, report):
        if path.is_file():  # a pipe cannot be read twice
            Reader(scan, report, _origin_in_file_name(path.name)).read_file(str(path))
        scan.spool.sort(ROOT, lambda: None)
        for owner, rtype, cause in causes:
            record = scan.spool.nearest(owner, rtype)
            place = _WHOLE_FILE if record is None else Place(record.source, record.line)
            problems.append(report.problem(place, cause))
    return problems


def _read_small(file: str, origin: Name | None) -> ZoneFile | None:
    """None unless C can read it alone. This runs for each of a host's thousands of zones."""
    if "\0" in file:
        return None
    scan = _c.Scan()
    try:
        reading = _c.read_small_file(scan, os.fsencode(file), origin, len(origin) if origin else 0)
        if reading is _LEFT:
            return None
        apex = bytes(scan.origin.wire)[: scan.origin.length] if origin is None else fold(origin)
        zone = small_zone(scan.spool, origin if origin == apex else apex)
        if reading is _PLAIN:
            return ZoneFile(zone, (), (file,))
        report = Report(file)
        included = os.fsdecode(contents(scan.includes)).split("\0")[:-1]
        report.files += map(printable, included)
        report_notes(scan, report)
        report_findings(findings(scan.spool), scan.spool, apex, report)
        return ZoneFile(zone, report.conclude(), tuple(dict.fromkeys([file, *included])))
    finally:
        _c.scan_free(scan)


def _read(file: str, origin: Name | None, progress: Callable[[int, int], None] | None) -> ZoneFile:
    with _reading(file, origin) as (scan, report):
        guess = None if origin else _origin_in_file_name(os.path.basename(file))
        reader = Reader(scan, report, guess, progress)
        reader.read_file(file)
        loaded = _finish(reader, scan, report, origin)
        if origin or not (meant := _meant_by_export(loaded.zone)):
            return loaded
        if not os.path.isfile(file):
            cause = f"the SOA's owner is the root, but the zone seems to be {to_text(meant)}"
            report.abandon(scan.apex_place, f"{cause}; give it as ORIGIN=FILE")
    return _read(file, meant, progress)


def _meant_by_export(zone: Zone) -> Name | None:
    """One host's exports have the SOA alone at the root, and the zone's name as its MNAME."""
    if zone.origin != ROOT or [rrset.rtype for rrset in zone.apex] != [SOA]:
        return None
    soa = zone.apex[0].rdatas[0]
    name = fold(soa[: end_of(soa)])
    ends = zone.names.items(b"\0"), zone.names.items_before(b"\xff" * _c.MAX_KEY)
    keys = [next(end, (b"",))[0] for end in ends]
    return name if name != ROOT and all(key.startswith(sort_key(name)) for key in keys) else None


@contextmanager
def _reading(file: str, origin: Name | None) -> Iterator[tuple[Scanner, Report]]:
    report, scan = Report(file), Scanner(origin)
    try:
        yield scan, report
    except TextError as error:
        report.abandon(_WHOLE_FILE, error.cause)
    except LimitError as error:
        report.abandon(scan.place, str(error))
    except TableError as error:
        report.abandon(_WHOLE_FILE, str(error))
    except MemoryError:
        scan.spool.close()
        report.abandon(_WHOLE_FILE, f"out of memory after {scan.spool.native.count:,} records")
    finally:
        scan.spool.close()


def _origin_in_file_name(name: str) -> Name | None:
    match = _FILE_NAME.fullmatch(name)
    # db.192.0.2 is a custom too, but its zone is not named 192.0.2.
    if not match or match[1].rpartition(".")[2].isdigit():
        return None
    if match[1].lower() == "root":
        return ROOT
    try:
        return parse_name(match[1].lower().encode(), ROOT)
    except EntryError:
        return None


def _finish(reader: Reader, scan: Scanner, report: Report, given: Name | None) -> ZoneFile:
    origin = scan.apex
    if origin is None:
        # The root holds every name, so the other errors are still found.
        origin = ROOT
        if not reader.met_soa:
            report.error(Place(0, 1), "the zone has no SOA record")
    else:
        expected = reader.guess if reader.used_guess else given
        if expected is not None and origin != fold(expected):
            cause = f"the SOA is at {to_text(origin)}, but "
            if reader.used_guess:
                cause += f"the file's name gave the origin {to_text(expected)}; {NO_ORIGIN}"
            else:
                cause += f"the zone was given as {to_text(expected)}"
            report.abandon(scan.apex_place, cause)
        if reader.used_guess and len(labels(origin)) == 1:
            cause = f"the file's name gave the origin {to_text(origin)}; if that is wrong, "
            report.warn(scan.apex_place, cause + NO_ORIGIN)
    report_notes(scan.native, report)
    zone, found = scan.spool.pack(origin, reader.pulse)
    report_findings(found, scan.spool.native, origin, report)
    return ZoneFile(zone, report.conclude(), tuple(dict.fromkeys(reader.sources)))
