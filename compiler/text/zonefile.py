"""Read RFC 1035 zone files. docs/zones.md describes what is accepted."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hairpin.compiler.zone.name import ROOT, Name, fold, from_sort_key, labels, to_text
from hairpin.compiler.zone.zone import Zone

from .encoding import TextError, with_line_feeds
from .fields import parse_name
from .merge import merge_owner
from .problems import EntryError, LimitError, Place, Problem, Report, ZoneError
from .reader import NO_ORIGIN, Reader
from .spool import Spool

__all__ = ["Problem", "ZoneError", "ZoneFile", "parse_zone", "read_zone"]

_FILE_NAME = re.compile(r"(?:db\.)?([\w.-]+?)(?:\.(?:zone|db|hosts|signed|txt))*\.?", re.A | re.I)
_WHOLE_FILE = Place(0, 0)


@dataclass(frozen=True)
class ZoneFile:
    zone: Zone
    warnings: tuple[Problem, ...]
    sources: tuple[Path, ...]  # the file and all that it includes


def read_zone(
    path: Path, origin: Name | None = None, *, progress: Callable[[int, int], None] | None = None
) -> ZoneFile:
    """Raises ZoneError with every error. `progress` gets the bytes read and the file's size."""
    path = Path(path)
    with _reading(str(path), origin) as (spool, report):
        reader = Reader(spool, report, _origin_in_file_name(path))
        reader.read_file(path, progress)
        return _finish(reader, spool, report, origin)


def parse_zone(text: str, origin: Name | None = None) -> ZoneFile:
    """As `read_zone`, for text that has no file and so cannot use $INCLUDE."""
    with _reading("<text>", origin) as (spool, report):
        reader = Reader(spool, report)
        reader.read(with_line_feeds([text.removeprefix("\ufeff").encode(errors="surrogatepass")]))
        return _finish(reader, spool, report, origin)


def locate(
    path: Path, origin: Name | None, causes: Iterable[tuple[Name, int, str]]
) -> list[Problem]:
    """Place each (owner, type, cause) at its line. A Zone keeps no lines, so this reads again."""
    problems = []
    with _reading(str(path), origin) as (spool, report):
        if path.is_file():  # a pipe cannot be read twice
            Reader(spool, report, _origin_in_file_name(path)).read_file(path)
        spool.sort()
        for owner, rtype, cause in causes:
            records = [(record.rtype != rtype, record.place) for record in spool.nearest(owner)]
            problems.append(report.problem(min(records)[1] if records else _WHOLE_FILE, cause))
    return problems


@contextmanager
def _reading(file: str, origin: Name | None) -> Iterator[tuple[Spool, Report]]:
    report = Report(file)
    with Spool() as spool:
        spool.scan.origin = origin
        try:
            yield spool, report
        except TextError as error:
            report.abandon(_WHOLE_FILE, error.cause)
        except LimitError as error:
            report.abandon(spool.scan.place, str(error))
        except MemoryError:
            spool.close()
            report.abandon(_WHOLE_FILE, f"out of memory after {spool.scan.records:,} records")


def _origin_in_file_name(path: Path) -> Name | None:
    match = _FILE_NAME.fullmatch(path.name)
    # db.192.0.2 is a custom too, but its zone is not named 192.0.2.
    if not match or match[1].rpartition(".")[2].isdigit():
        return None
    if match[1].lower() == "root":
        return ROOT
    try:
        return parse_name(match[1].lower().encode(), ROOT)
    except EntryError:
        return None


def _finish(reader: Reader, spool: Spool, report: Report, given: Name | None) -> ZoneFile:
    soa = spool.first_soa
    if soa is None:
        # The root holds every name, so the other errors are still found.
        origin = ROOT
        if not reader.met_soa:
            report.error(Place(0, 1), "the zone has no SOA record")
    else:
        origin = from_sort_key(soa.key)
        expected = reader.guess if reader.used_guess else given
        if expected is not None and origin != fold(expected):
            cause = f"the SOA is at {to_text(origin)}, but "
            if reader.used_guess:
                cause += f"the file's name gave the origin {to_text(expected)}; {NO_ORIGIN}"
            else:
                cause += f"the zone was given as {to_text(expected)}"
            report.abandon(soa.place, cause)
        if reader.used_guess and len(labels(origin)) == 1:
            cause = f"the file's name gave the origin {to_text(origin)}; if that is wrong, "
            report.warn(soa.place, cause + NO_ORIGIN)
    spool.sort()
    zone = spool.pack(
        origin, lambda records: Zone.from_nodes(origin, merge_owner(records, origin, report))
    )
    return ZoneFile(zone, report.conclude(), tuple(dict.fromkeys(reader.sources)))
