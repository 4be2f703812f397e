"""Follow a zone file entry by entry: directives, and the records that C leaves to Python."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from pathlib import Path

from hairpin.compiler.zone.name import ROOT, Name, fold, from_sort_key, labels, sort_key, to_text
from hairpin.compiler.zone.rrset import SOA

from . import limits as zonelimits
from .encoding import TextError, read_blocks
from .fields import (
    MAX_TTL,
    NeedsOrigin,
    has_key_flags,
    is_class,
    parse_name,
    parse_rdata,
    parse_ttl,
    parse_type,
    type_text,
)
from .lexer import Entry, Window, check_characters, read_entry
from .obsolete import PARSERS
from .problems import EntryError, LimitError, Report, printable, quote
from .scanner import Doubt, Scanner

NO_ORIGIN = "give the zone as ORIGIN=FILE, or start the file with $ORIGIN"
_AGE = re.compile(rb"(?i)\[AGE:\d+\]")
_ENTRIES_PER_PULSE = 128
_WKS = 11


class Reader:
    """Fills a scanner's spool from one file and all that it includes."""

    def __init__(
        self,
        scan: Scanner,
        report: Report,
        guess: Name | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        self.sources: list[str] = []
        self.used_guess = False
        self.met_soa = False  # if only a broken one
        self.guess = guess  # the origin that the file's name suggests
        self._given = scan.origin
        self._scan = scan
        self._report = report
        self._progress = progress
        self._open: list[tuple[Path, os.stat_result]] = []
        self._owner_failed = False
        self._text_bytes = self._generated = self._done = self._entries_read = 0

    def pulse(self) -> None:
        """Tells `progress` how much of the text met so far has been read."""
        if self._progress is not None:
            total = max(self._text_bytes, 1)
            self._progress(min(self._done, total), total)

    def read_file(self, file: str) -> None:
        """Raises TextError if the file itself cannot be read."""
        path = Path(file)
        status = _status(path)
        self.sources.append(file)
        self._open.append((path, status))
        try:
            with closing(read_blocks(path)) as blocks:
                self.read(blocks, status.st_size)
        finally:
            self._open.pop()

    def read(self, blocks: Iterable[bytes], size: int) -> None:
        self._scan.native.line = 1
        self._entries(Window(blocks), size)

    def _count_text(self, size: int) -> None:
        self._text_bytes += size
        if self._text_bytes > zonelimits.TEXT_BYTES:
            limit = zonelimits.TEXT_BYTES >> 30
            raise LimitError(f"the zone's text is over the limit of {limit} GiB")

    def _entries(self, window: Window, size: int) -> None:
        """`size` is what the text is expected to come to. A pipe's is 0."""
        scan, native = self._scan, self._scan.native
        self._count_text(size)
        while True:
            taken = window.taken
            if window.refill():
                self._count_text(max(window.taken, size) - max(taken, size))
                self._done += window.taken - taken
                self.pulse()
            window.at = scan.read(window.text, window.at)
            if window.is_short:
                continue
            if window.at == len(window.text):
                return
            self._entries_read += 1
            if not self._entries_read % _ENTRIES_PER_PULSE:
                self.pulse()
            entry, native.doubts = read_entry(window.text, window.at), 0
            try:
                self._entry(entry)
            except NeedsOrigin:
                scan.origin = self._implied_origin(entry)
                continue
            except EntryError as error:
                if not native.line_step:
                    raise  # one error is enough for a whole $GENERATE
                self.met_soa |= b"SOA" in map(bytes.upper, entry.words[:4])
                self._report.error(scan.place, str(error))
            native.line += native.line_step * window.text.count(b"\n", window.at, entry.end)
            window.at = entry.end

    def _implied_origin(self, entry: Entry) -> bytes:
        if (apex := self._scan.apex) is not None:
            return apex
        if b"SOA" in map(bytes.upper, entry.words[1 - entry.indented : 4]):
            if self._scan.owner is not None:
                return from_sort_key(self._scan.owner)
            if b"." in entry.words[0] and not entry.indented:
                with suppress(EntryError):
                    return parse_name(entry.words[0], ROOT)  # see _mend_apex
        if self.guess is None:
            raise LimitError(f"a relative name needs an origin; {NO_ORIGIN}")
        self.used_guess = True
        return self.guess

    def _entry(self, entry: Entry) -> None:
        words = entry.words
        is_directive = bool(words) and not entry.indented and words[0].startswith(b"$")
        if words and not entry.indented and not is_directive:
            self._set_owner(words[0])
        if entry.fault:
            raise EntryError(entry.fault)
        for word in words:
            check_characters(word)
        if is_directive:
            self._directive(words[0], words[1:])
        elif words:
            self._record(words[not entry.indented :], None if entry.indented else words[0])

    def _set_owner(self, word: bytes) -> None:
        self._scan.owner = None
        try:
            check_characters(word)
            self._scan.owner = sort_key(fold(parse_name(word, self._scan.origin)))
        except EntryError:
            self._owner_failed = True  # so the lines that would inherit it are not errors too
            raise

    def _record(self, words: list[bytes], owner_word: bytes | None) -> None:
        scan = self._scan
        if [word.upper() for word in words[1:3]] == [b"ANY", b"TSIG"] and words[0].isdigit():
            return  # dig prints the signatures of a transfer among its records
        if words and _AGE.fullmatch(words[0]):
            scan.doubt(Doubt.AGE)
            words = words[1:]
        looks_like_comment = owner_word is not None and owner_word.startswith((b"#", b"//"))
        try:
            stated, rtype, data = _split_record(words)
            if stated is not None:
                scan.native.last_ttl = 0  # or a bad record would bring a warning for the next
            rdata = self._rdata(rtype, data)
        except EntryError as error:
            hint = "; comments start with `;`" if looks_like_comment else ""
            if owner_word is None and words and _reads_well_unindented(words):
                hint = "; an owner or a directive must not have a space before it"
            raise EntryError(f"{error}{hint}") from None
        if scan.owner is None:
            if self._owner_failed:
                return
            raise EntryError("the line starts with a space, but no owner comes before it")
        if rtype == SOA:
            self._mend_apex(scan.owner, owner_word)
        if owner_word and owner_word.startswith(b'"'):
            scan.doubt(Doubt.QUOTED_NAME)
        if owner_word and looks_like_comment:
            cause = f"{quote(owner_word)} is read as a name; comments start with `;`"
            self._report.warn(scan.place, cause)
        self._warn_of_unicode(owner_word or b"", rtype, data)
        scan.add(None if stated is None else self._capped(stated), rtype, rdata)

    def _rdata(self, rtype: int, words: list[bytes]) -> bytes:
        scan = self._scan
        if (rdata := scan.rdata(rtype, words)) is not None:
            return rdata
        if scan.origin is None and scan.needs_origin(rtype, words):
            raise NeedsOrigin
        if rtype in PARSERS and words[:1] != [b"\\#"]:
            return PARSERS[rtype](words, scan.origin)
        rdata = parse_rdata(rtype, words, scan.origin)
        if rtype != _WKS and words[:1] != [b"\\#"] and not has_key_flags(rtype, words):
            cause = f"{quote(b' '.join(words))} is not the standard form of {type_text(rtype)} data"
            self._report.warn(scan.place, f"{cause}, and other servers may refuse it")
        return rdata

    def _mend_apex(self, key: bytes, word: bytes | None) -> None:
        """DNS hosts' exports put the SOA at the root, or leave the final dot off its owner."""
        scan, given = self._scan, self._given
        owner = from_sort_key(key)
        if owner == ROOT and given not in (None, ROOT):
            meant, fault = fold(given or ROOT), "the SOA's owner is the root"
        elif word and (meant := fold(parse_name(word, ROOT))) == fold(scan.origin or b""):
            doubtful = len(labels(meant)) < 2 and meant != given  # com.com. is a name too
            if owner in (meant, given) or doubtful:
                return
            fault = f"the SOA's owner {quote(word)} has no final dot"
        else:
            return
        scan.owner = sort_key(meant)
        self._report.warn(scan.place, f"{fault}; it is read as {to_text(meant)}")

    def _capped(self, ttl: int) -> int:
        if ttl <= MAX_TTL:
            return ttl
        cause = f"the TTL {ttl} is over {MAX_TTL}, so it counts as 0 (RFC 2181 section 8)"
        self._report.warn(self._scan.place, cause)
        return 0

    def _warn_of_unicode(self, owner_word: bytes, rtype: int, data: list[bytes]) -> None:
        targets = data[-1:] if rtype in (2, 5, 12, 15, 33, 39) else []  # NS CNAME PTR MX SRV DNAME
        for word in (owner_word, *targets):
            if not word.isascii() and not word.startswith(b'"'):  # that has its own warning
                cause = f"the name {quote(word)} is kept as UTF-8; browsers ask for the xn-- form"
                self._report.warn(self._scan.place, cause)

    def _directive(self, name: bytes, words: list[bytes]) -> None:
        match name.upper(), words:
            case b"$TTL", [ttl]:
                self._scan.native.default_ttl = 0  # a bad one is then reported once only
                self._scan.native.default_ttl = self._capped(parse_ttl(ttl))
            case b"$ORIGIN", [origin]:
                self._scan.origin = self._parse_origin(origin)
            case b"$INCLUDE", [file]:
                self._include(file, self._scan.origin)
            case b"$INCLUDE", [file, origin]:
                self._include(file, parse_name(origin, self._scan.origin))
            case b"$GENERATE", _:
                self._generate(words)
            case b"$DATE", [_]:
                pass  # when BIND wrote the file
            case b"$TTL" | b"$ORIGIN", _:
                raise EntryError(f"{name.upper().decode()} takes one value")
            case b"$INCLUDE", _:
                raise EntryError("$INCLUDE takes a file name, then an optional origin")
            case _:
                raise EntryError(f"{quote(name)} is not $ORIGIN, $TTL, $INCLUDE or $GENERATE")

    def _parse_origin(self, word: bytes) -> bytes:
        current = self._scan.origin
        origin, as_absolute = parse_name(word, current), parse_name(word, ROOT)
        if current and origin != as_absolute and fold(current) == fold(as_absolute):
            cause = f"$ORIGIN has no final dot, so it means {to_text(origin)}"
            self._report.warn(self._scan.place, cause)
        return origin

    def _include(self, word: bytes, origin: bytes | None) -> None:
        if not self._open:
            raise EntryError("$INCLUDE works only in a zone that is read from a file")
        path = self._open[-1][0].parent / os.fsdecode(word.strip(b'"'))
        shown = printable(str(path))
        if not os.path.isfile(path):
            raise EntryError(f"no file {shown}; $INCLUDE is relative to the including file")
        status = _status(path)
        if any(os.path.samestat(status, outer) for _, outer in self._open):
            raise EntryError(f"$INCLUDE of {shown} makes a cycle")
        if len(self._open) > zonelimits.INCLUDE_DEPTH:
            raise LimitError(f"$INCLUDE is nested past the limit of {zonelimits.INCLUDE_DEPTH}")
        if len(self.sources) > zonelimits.INCLUDES:
            raise LimitError(
                f"$INCLUDE is used more than the limit of {zonelimits.INCLUDES:,} times"
            )
        scan = self._scan
        outer = scan.place, scan.origin, scan.owner
        scan.native.source, scan.origin = len(self._report.files), origin
        self._report.files.append(shown)
        fault = ""
        try:
            self.read_file(str(path))
        except TextError as error:
            fault = error.cause
        # RFC 1035 restores the origin, and BIND the owner as well.
        (scan.native.source, scan.native.line), scan.origin, scan.owner = outer
        if fault:
            raise EntryError(f"the included file {shown} {fault}")

    def _generate(self, words: list[bytes]) -> None:
        from .generate import parse_generate

        generator = parse_generate(words)
        self._generated += len(generator.values)
        if self._generated > zonelimits.GENERATED:
            limit = zonelimits.GENERATED
            raise LimitError(f"$GENERATE makes more than the limit of {limit:,} records in a zone")
        scan = self._scan
        owner, scan.native.line_step = scan.owner, 0
        try:
            self._entries(Window(generator.blocks()), len(generator.values) * generator.line_length)
        finally:
            scan.owner, scan.native.line_step = owner, 1


def _status(path: Path) -> os.stat_result:
    try:
        return path.stat()
    except OSError as error:
        raise TextError(path, f"cannot be read: {error.strerror}") from None


def _split_record(words: list[bytes]) -> tuple[int | None, int, list[bytes]]:
    """The TTL if one is stated, the type and the data. TTL and class come in either order."""
    ttl, has_class = None, False
    for at, word in enumerate(words):
        if ttl is None and word[:1].isdigit():
            ttl = parse_ttl(word)
        elif not has_class and is_class(word):
            has_class = True
        else:
            return ttl, parse_type(word), words[at + 1 :]
    raise EntryError("the record has no type")


def _reads_well_unindented(words: list[bytes]) -> bool:
    """Whether the words are no record as they stand, but would be with the first as its owner."""
    return not _has_type(words) and (words[0].startswith(b"$") or _has_type(words[1:]))


def _has_type(words: list[bytes]) -> bool:
    try:
        _split_record(words)
    except EntryError:
        return False
    return True
