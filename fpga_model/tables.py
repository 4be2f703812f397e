"""What the design's memories hold, and the writes that take them to the next version."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from amaranth.lib.data import StructLayout

from hairpin.compiler.zone.name import Name, labels

from .arena import Run, allocate
from .errors import DoesNotFit
from .formats import (
    ENDINGS,
    KEY_BYTES,
    RADIX_BITS,
    SEARCH,
    Table,
    design_number,
    shapes,
    template_layout,
)
from .geometry import Geometry
from .hashing import cut, cuts, hash_name, name_words
from .placement import place
from .records import Body, Contents, Entry, Template
from .sizing import check_fit

_SHARED = (Table.NAMES, Table.ENTRIES, Table.TEMPLATES, Table.GAPS, Table.CUTS)


class Write(NamedTuple):
    table: Table
    address: int
    word: int


def _packer(layout: StructLayout) -> Callable[..., int]:
    offsets = {name: member.offset for name, member in layout}
    return lambda **fields: sum(int(value) << offsets[name] for name, value in fields.items())


def _sums(body: Body, length: int) -> dict[str, int]:
    """What a reply's headers need to know of the first `length` bytes."""
    return {
        "length": length,
        "sum": int.from_bytes(body.data[:length] + bytes(length % 2)) % 0xFFFF,
        "weight": sum(256 if at % 2 else 1 for at in body.pointers if at < length) % 0xFFFF,
    }


@dataclass(frozen=True)
class Tables:
    """One version, served from `bank`. The other bank and unused space hold leftovers."""

    geometry: Geometry
    words: dict[Table, list[int]]
    bank: int = 1
    runs: dict[Table, dict[Run, int]] = field(default_factory=dict)
    hashes: frozenset[int] = frozenset()

    @classmethod
    def build(cls, contents: Contents, geometry: Geometry) -> "Tables":
        """The first version, live in bank 0. The shadow starts as a copy of the master."""
        tables = cls.blank(geometry).updated(contents)[0]
        for table, words in tables.words.items():
            if table.banked:
                words[1::2] = words[::2]
        return tables

    @classmethod
    def blank(cls, geometry: Geometry) -> "Tables":
        return cls(geometry, {table: [0] * s.depth for table, s in shapes(geometry).items()})

    @classmethod
    def unknown(cls, geometry: Geometry) -> "Tables":
        """No word is taken to be right already."""
        return cls(geometry, {table: [-1] * s.depth for table, s in shapes(geometry).items()})

    @property
    def stamp(self) -> int:
        """Stands for every word that has been written, so that no other history has the same."""
        return self.words[Table.STAMPS][self.bank]

    def updated(self, contents: Contents) -> tuple["Tables", list[Write]]:
        """The next version and the writes to make before flipping to it.

        None of them touches a word that this version answers from. Raises DoesNotFit.
        """
        check_fit(contents, self.geometry)
        version = _Version(self, contents)
        writes = [w for w in version.writes() if self.words[w.table][w.address] != w.word]
        stamp = zlib.crc32(repr((self.stamp, writes)).encode(), design_number(self.geometry)) or 1
        # Should the writes stop half way, the device matches no version.
        writes = [Write(Table.STAMPS, self.bank, 0), *writes]
        writes.append(Write(Table.STAMPS, 1 - self.bank, stamp))
        words = {table: list(memory) for table, memory in self.words.items()}
        for table, address, word in writes:
            words[table][address] = word
        hashes = frozenset(version.names)
        return Tables(self.geometry, words, 1 - self.bank, version.runs, hashes), writes

    def used_bits(self, table: Table) -> int:
        """Of a shared memory, by this version."""
        return sum(map(len, self.runs[table])) * int(shapes(self.geometry)[table].word.size)


class _Version:
    def __init__(self, live: Tables, contents: Contents) -> None:
        self._live, self._contents = live, contents
        self._geometry = g = live.geometry
        self._pack = {table: _packer(shape.word) for table, shape in shapes(g).items()}
        self._pack_template = _packer(template_layout(g))
        self._body_run, self._cut_run = cache(self._split_body), cache(self._list_cuts)
        self._template, self._gap_run = cache(self._describe), cache(self._list_gaps)
        self.runs: dict[Table, dict[Run, int]] = {}
        # Should two names share a whole hash, the one left out matches the other's tag, fails
        # the comparison of names, and is answered by the host.
        self.names = {hash_name(name, g): name for name in contents.records}

    def writes(self) -> Iterator[Write]:
        contents = self._contents
        listed = {name: record.entries for name, record in contents.records.items()}
        templates = contents.templates()
        self._allocate(Table.TEMPLATES, [self._body_run(template.body) for template in templates])
        # As the first run, ENDINGS is always at address 0.
        self._allocate(Table.CUTS, [ENDINGS, *(self._cut_run(t) for t in templates if t.cuts)])
        self._allocate(Table.GAPS, [self._gap_run(t) for t in templates if t.gaps])
        entries = {name: tuple(map(self._entry, listed[name])) for name in listed}
        self._allocate(Table.ENTRIES, list(entries.values()))
        names = {name: self._name_run(name) for name in listed}
        self._allocate(Table.NAMES, list(names.values()))
        for table in _SHARED:
            for run, start in self.runs[table].items():
                yield from (Write(table, at, word) for at, word in enumerate(run, start))
        bank = 1 - self._live.bank
        for table, words in self._index(names, entries).items():
            yield from (Write(table, 2 * at + bank, word) for at, word in enumerate(words))

    def _allocate(self, table: Table, runs: list[Run]) -> None:
        live = self._live
        self.runs[table], short = allocate(runs, live.runs.get(table, {}), len(live.words[table]))
        if short:
            raise DoesNotFit(
                f"the update does not fit beside the live version: {table.name.lower()} memory "
                f"is {short:,} words short"
            )

    def _index(self, names: dict[Name, Run], entries: dict[Name, Run]) -> dict[Table, list[int]]:
        g, live, records = self._geometry, self._live, self._contents.records
        earlier = [max(word, 0) for word in live.words[Table.PILOTS][live.bank :: 2]]
        pilots, numbers = place(self.names, g, earlier, set(live.hashes))
        slots = [0] * g.slots
        tag = cuts(g)[0]
        for value, name in self.names.items():
            slots[numbers[value]] = self._pack[Table.SLOTS](
                used=1,
                tag=cut(value, tag),
                name=self.runs[Table.NAMES][names[name]],
                entries=self.runs[Table.ENTRIES][entries[name]],
                below=len(records[name].below),
                own=len(records[name].own),
                signed=bool(records[name].signed),
                zone=records[name].zone,
            )
        lengths = [0] * (1 << g.key_bits)
        for length in set(map(len, records)):
            word, lane = divmod(length - 1, g.lanes)
            lengths[word] |= 1 << g.lanes - 1 - lane
        return {
            Table.LENGTHS: lengths,
            Table.DEPTH: [max((len(labels(name)) for name in records), default=0)],
            Table.PILOTS: pilots,
            Table.SLOTS: slots,
            Table.ZONES: list(map(self._template, self._contents.zones)),
        }

    def _name_run(self, name: Name) -> Run:
        words = name_words(name, self._geometry)
        return tuple(
            self._pack[Table.NAMES](data=int.from_bytes(word, "little"), head=number == len(words))
            for number, word in enumerate(words, 1)
        )

    def _split_body(self, body: Body) -> Run:
        lanes = self._geometry.lanes
        marks = sum(2 << at for at in body.pointers)
        return tuple(
            self._pack[Table.TEMPLATES](
                data=int.from_bytes(body.data[at : at + lanes], "little"),
                ahead=int.from_bytes(body.data[at + lanes : at + lanes + 1]),
                marks=marks >> at & (2 << lanes) - 1,
            )
            for at in range(0, len(body.data), lanes)
        )

    def _list_cuts(self, template: Template) -> Run:
        pack = self._pack[Table.CUTS]
        cuts = (
            pack(kept=1, additionals=additionals, **_sums(template.body, length))
            for length, additionals in template.cuts or ()
        )
        return (*cuts, ENDINGS[0])

    def _list_gaps(self, template: Template) -> Run:
        pack = self._pack[Table.GAPS]
        return tuple(
            pack(key=int.from_bytes(key.ljust(KEY_BYTES, b"\0")), template=self._template(inner))
            for key, inner in template.gaps
        )

    def _describe(self, template: Template) -> int:
        *fields, body, cuts, gaps = template
        if gaps:
            first, last = self.runs[Table.GAPS][self._gap_run(template)], len(gaps) - 1
            rounds = 1 << (last.bit_length() - 1) // RADIX_BITS
            return self._pack_template(
                verdict=SEARCH, sum=first, weight=first + last, answers=rounds
            )
        return self._pack_template(
            **dict(zip(Template._fields, fields, strict=False)),
            **_sums(body, len(body.data)),
            address=self.runs[Table.TEMPLATES][self._body_run(body)],
            cuts=self.runs[Table.CUTS][self._cut_run(template)] if cuts else cuts is None,
        )

    def _entry(self, entry: Entry) -> int:
        return self._pack[Table.ENTRIES](
            type=entry.type or 0,
            every_type=entry.type is None,
            serves=entry.serves,
            template=self._template(entry.template),
        )
