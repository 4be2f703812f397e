"""Follow a zone file entry by entry: directives, and the records that C leaves to Python."""

import os
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path

from hairpin.compiler.zone.name import ROOT, Name, fold, from_sort_key, sort_key, to_text
from hairpin.compiler.zone.rrset import SOA

from . import limits as zonelimits
from .encoding import TextError, read_blocks
from .fields import NeedsOrigin, is_class, parse_name, parse_rdata, parse_ttl, parse_type
from .lexer import Entry, Window, check_characters, read_entry
from .problems import EntryError, LimitError, Report, printable, quote
from .spool import Record, Spool

NO_ORIGIN = "give the zone as ORIGIN=FILE, or start the file with $ORIGIN"


class Reader:
    """Fills a spool from one file and all that it includes."""

    def __init__(self, spool: Spool, report: Report, guess: Name | None = None) -> None:
        self.sources: list[Path] = []
        self.used_guess = False
        self.met_soa = False  # if only a broken one
        self.guess = guess  # the origin that the file's name suggests
        self._spool = spool
        self._scan = spool.scan
        self._report = report
        self._open: list[tuple[Path, os.stat_result]] = []
        self._owner_failed = False
        self._text_bytes = self._generated = 0

    def read_file(self, path: Path, progress: Callable[[int, int], None] | None = None) -> None:
        """Raises TextError if the file itself cannot be read."""
        status = _status(path)
        size = status.st_size
        self._count_text(size)
        self.sources.append(path)
        self._open.append((path, status))
        counted = size

        def advance(done: int) -> None:
            nonlocal counted
            self._count_text(max(done - counted, 0))  # a pipe has no size
            counted = max(counted, done)
            if progress is not None and size:
                progress(min(done, size), size)

        try:
            with closing(read_blocks(path)) as blocks:
                self.read(blocks, advance)
        finally:
            self._open.pop()

    def read(self, blocks: Iterable[bytes], advance: Callable[[int], None] | None = None) -> None:
        self._scan.line = self._scan.line_step = 1
        self._entries(Window(blocks), advance)

    def _count_text(self, size: int) -> None:
        self._text_bytes += size
        if self._text_bytes > zonelimits.TEXT_BYTES:
            limit = zonelimits.TEXT_BYTES >> 30
            raise LimitError(f"the zone's text is over the limit of {limit} GiB")

    def _entries(self, window: Window, advance: Callable[[int], None] | None = None) -> None:
        scan = self._scan
        while True:
            window.at = self._spool.add_ordinary(window.text, window.at)
            if window.refill():
                if advance is not None:
                    advance(window.taken)
                continue
            if window.at == len(window.text):
                return
            entry = read_entry(window.text, window.at)
            try:
                self._entry(entry)
            except NeedsOrigin:
                scan.origin = self._implied_origin(entry)
                continue
            except EntryError as error:
                if not scan.line_step:
                    raise  # one error is enough for a whole $GENERATE
                self.met_soa |= b"SOA" in map(bytes.upper, entry.words[:4])
                self._report.error(scan.place, str(error))
            scan.line += scan.line_step * window.text.count(b"\n", window.at, entry.end)
            window.at = entry.end

    def _implied_origin(self, entry: Entry) -> bytes:
        if soa := self._spool.first_soa:
            return from_sort_key(soa.key)
        if self._scan.owner is not None and b"SOA" in map(bytes.upper, entry.words[:4]):
            return from_sort_key(self._scan.owner)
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
        if [word.upper() for word in words[1:3]] == [b"ANY", b"TSIG"]:
            return  # dig prints the signatures of a transfer among its records
        looks_like_comment = owner_word is not None and owner_word.startswith((b"#", b"//"))
        try:
            stated, rtype, data = _split_record(words)
            if stated is not None:
                scan.last_ttl = stated
            rdata = parse_rdata(rtype, data, scan.origin)
        except EntryError as error:
            hint = "; comments start with `;`" if looks_like_comment else ""
            if owner_word is None and _reads_well_unindented(words):
                hint = "; an owner or a directive must not have a space before it"
            raise EntryError(f"{error}{hint}") from None
        if scan.owner is None:
            if self._owner_failed:
                return
            raise EntryError("the line starts with a space, but no owner comes before it")
        ttl = self._inherited_ttl(rtype, rdata) if stated is None else stated
        if owner_word and looks_like_comment:
            cause = f"{quote(owner_word)} is read as a name; comments start with `;`"
            self._report.warn(scan.place, cause)
        self._warn_of_unicode(owner_word or b"", rtype, data)
        self._spool.add(Record(scan.owner, rtype, ttl, rdata, scan.place))

    def _warn_of_unicode(self, owner_word: bytes, rtype: int, data: list[bytes]) -> None:
        targets = data[-1:] if rtype in (2, 5, 12, 15, 33, 39) else []  # NS CNAME PTR MX SRV DNAME
        for word in (owner_word, *targets):
            if not word.isascii():
                cause = f"the name {quote(word)} is kept as UTF-8; browsers ask for the xn-- form"
                self._report.warn(self._scan.place, cause)

    def _inherited_ttl(self, rtype: int, rdata: bytes) -> int:
        scan = self._scan
        if scan.default_ttl < 0 and scan.last_ttl < 0:
            if rtype != SOA:
                scan.last_ttl = 0  # or every line would repeat this error
                if self.met_soa:
                    return 0
                raise EntryError("the record has no TTL; put a $TTL line before it")
            scan.last_ttl = parse_ttl(b"%d" % int.from_bytes(rdata[-4:]))
            cause = f"no $TTL and no TTL stated; using the SOA's MINIMUM, {scan.last_ttl}"
            self._report.warn(scan.place, cause)
        return int(scan.default_ttl if scan.default_ttl >= 0 else scan.last_ttl)

    def _directive(self, name: bytes, words: list[bytes]) -> None:
        match name.upper(), words:
            case b"$TTL", [ttl]:
                self._scan.default_ttl = 0  # a bad one is then reported once only
                self._scan.default_ttl = parse_ttl(ttl)
            case b"$ORIGIN", [origin]:
                self._scan.origin = self._parse_origin(origin)
            case b"$INCLUDE", [file]:
                self._include(file, self._scan.origin)
            case b"$INCLUDE", [file, origin]:
                self._include(file, parse_name(origin, self._scan.origin))
            case b"$GENERATE", _:
                self._generate(words)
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
        scan.source, scan.origin = len(self._report.files), origin
        self._report.files.append(shown)
        fault = ""
        try:
            self.read_file(path)
        except TextError as error:
            fault = error.cause
        # RFC 1035 restores the origin, and BIND the owner as well.
        (scan.source, scan.line), scan.origin, scan.owner = outer
        if fault:
            raise EntryError(f"the included file {shown} {fault}")

    def _generate(self, words: list[bytes]) -> None:
        from .generate import parse_generate

        generator = parse_generate(words)
        self._generated += len(generator.values)
        if self._generated > zonelimits.GENERATED:
            limit = zonelimits.GENERATED
            raise LimitError(f"$GENERATE makes more than the limit of {limit:,} records in a zone")
        self._count_text(len(generator.values) * len(generator.line(generator.values[-1])))
        scan = self._scan
        owner, scan.line_step = scan.owner, 0
        try:
            self._entries(Window(generator.blocks()))
        finally:
            scan.owner, scan.line_step = owner, 1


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
