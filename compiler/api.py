"""The public face of the compiler."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Self, TypeAlias

import dns.exception
import dns.message
import dns.rdatatype

from .answers.render import HEADER_SIZE, MAX_MESSAGE, render
from .answers.resolver import resolve
from .store import image_file
from .store.image import compile_image
from .store.image_file import ImageError
from .text.reply import read_reply
from .text.zonefile import ZoneError, read_zone
from .zone.name import Name, fold, from_text, to_text
from .zone.zone import Zone

__all__ = ["ImageError", "ZoneError", "ZoneImage"]

_Path: TypeAlias = str | os.PathLike[str]


class ZoneImage:
    """Compiled zones. Make one with `compile` or `load`."""

    _zones: Mapping[Name, Zone]
    warnings: tuple[str, ...] = ()  # from reading the zone files, as FILE:LINE: cause

    @classmethod
    def compile(cls, files: _Path | Iterable[_Path] | Mapping[str, _Path]) -> Self:
        """From a zone file, several, or a mapping of origins to files.

        Raises ZoneError for a file with errors, and ValueError for a bad origin, a zone that is
        given twice, or zones too large for one image.
        """
        if isinstance(files, Mapping):
            read = [read_zone(Path(file), from_text(origin)) for origin, file in files.items()]
        elif isinstance(files, str | os.PathLike):
            read = [read_zone(Path(files))]
        else:
            read = [read_zone(Path(file)) for file in files]
        self = cls()
        self._zones = compile_image(each.zone for each in read).zones  # which proves that they fit
        self.warnings = tuple(str(warning) for each in read for warning in each.warnings)
        return self

    @classmethod
    def load(cls, path: _Path) -> Self:
        """Raises ImageError for a file that is damaged or comes from a newer release."""
        self = cls()
        self._zones = image_file.read(Path(path))
        return self

    def save(self, path: _Path) -> None:
        """Write the file that `hairpin serve --image` takes, replacing `path` atomically."""
        image_file.write(Path(path), self._zones)

    @property
    def serials(self) -> dict[str, int | None]:
        """Each zone's origin, with its SOA serial."""
        return {to_text(origin): zone.serial for origin, zone in self._zones.items()}

    def query(self, name: str, rdtype: str = "A", *, dnssec: bool = False) -> dns.message.Message:
        """The records that a server would send over TCP. Raises ValueError for a bad question."""
        try:
            qtype = dns.rdatatype.from_text(rdtype)
            query = dns.message.make_query(name, qtype, flags=0).to_wire()
        except dns.exception.DNSException as error:
            raise ValueError(f"cannot ask for {name} {rdtype}: {error}") from None
        if dns.rdatatype.is_metatype(qtype) and qtype != dns.rdatatype.ANY:
            raise ValueError(f"cannot ask for {name} {rdtype}: that type names no data")
        question = query[HEADER_SIZE:]
        answer = resolve(self._zones, fold(question[:-4]), qtype, dnssec)
        return read_reply(render(query, question, answer, b"", MAX_MESSAGE)[1])
