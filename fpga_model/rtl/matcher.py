"""Reads a record: compares its name with the query's, and picks from its entries."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import stream, wiring
from amaranth.lib.data import StructLayout
from amaranth.lib.wiring import In, Out

from hairpin.compiler.zone.rrset import ANY

from ..formats import MAX_LISTED, SEARCH, Table, Verdict, shapes
from ..geometry import Geometry, bits_for
from . import streams
from .lanes import below, gate, masked, split
from .memories import Queue, attach, block_ram, read, table_memory, take
from .stage import Stage, finish

_REFUSED = 5


def finding(g: Geometry) -> StructLayout:
    """The slot whose tag matched a suffix of `span` + 1 bytes."""
    return StructLayout({"hit": 1, "span": 8, "slot": shapes(g)[Table.SLOTS].word})


def asking(g: Geometry) -> StructLayout:
    return StructLayout(
        {
            "query": 1,
            "ticket": g.ticket_bits,
            "type": 16,
            "dnssec": 1,
            "whole": finding(g),
            "skip": bits_for(2 * MAX_LISTED + 1),  # the whole name's entries before ours
            "walked": 1,  # it was not found whole, so its closest encloser counts instead
        }
    )


def _differences(ours: Value, theirs: Value) -> Value:
    """A bit for each four bits."""
    return Cat(a != b for a, b in zip(split(ours, 4), split(theirs, 4), strict=True))


class Matcher(wiring.Component):
    """Reads a word of the name and an entry in each cycle. Latency: 5 cycles and those."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = g = geometry
        self.tables = {table: table_memory(g, table) for table in (Table.NAMES, Table.ENTRIES)}
        super().__init__(
            {
                "key_words": In(streams.key_words(g)),
                "asked": In(stream.Signature(asking(g))),
                "enclosers": In(stream.Signature(finding(g))),
                "matches": Out(streams.matches(g)),
                "searches": Out(streams.searches(g)),
                "writes": In(streams.table_writes(g)),
                "record_read": Out(1),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m, g = Module(), self._geometry
        layouts = shapes(g)
        for table, memory in self.tables.items():
            attach(m, memory, table, self.writes)
        m.submodules.questions = questions = block_ram(g.width, 1 << g.ticket_bits + g.key_bits)
        port, incoming = questions.write_port(), self.key_words
        m.d.comb += [
            port.en.eq(incoming.valid),
            port.addr.eq(Cat(incoming.p.number, incoming.p.ticket)),
            port.data.eq(incoming.p.data),
        ]
        out = Queue.into(m, "matches", self.matches)
        s1 = self._sequence(m, out)
        m.d.comb += self.record_read.eq(s1.valid & s1.first & s1.hit)

        name = read(m, self.tables[Table.NAMES], s1.name_at)
        entry = read(m, self.tables[Table.ENTRIES], s1.entry_at)
        s2 = s1.next(every=s1.type == ANY)
        s3 = s2.next(
            ours=layouts[Table.NAMES].word(name),
            theirs=read(m, questions, Cat(s1.number, s1.ticket)),
            entry=layouts[Table.ENTRIES].word(entry),
            lanes=~gate(s2.head, below(~s2.span[: g.lane_bits], g.lanes)),
            serves=(Const(1) << Cat(s2.dnssec, s2.every))[:4],
        )
        # The words come from far apart, which leaves this stage time for two levels of logic.
        serves = gate(s3.listing, s3.entry.serves & s3.serves)
        s4 = s3.next(
            differs=Cat(
                s3.ours.head != s3.head, _differences(s3.ours.data, masked(s3.theirs, s3.lanes))
            ),
            other_type=_differences(s3.entry.type, s3.type),
            every_type=s3.entry.every_type,
            serves_type=serves[:2].any(),
            serves_any=serves[2:].any(),
            template=s3.entry.template,
        )
        wrong = s4.comparing & s4.differs.any()
        suits = s4.serves_any | (s4.serves_type & (s4.every_type | ~s4.other_type.any()))
        s5 = s4.next()
        s5.fold("wrong", 1, lambda old: wrong | (old & ~s4.first), s4.valid)
        s5.fold("listed", 1, lambda old: suits | (old & ~s4.first), s4.valid)
        s5.hold("template", s4.template, s4.first | ~s5.listed)  # the first that suits
        self._conclude(m, s5, out)
        return finish(m)

    def _sequence(self, m: Module, out: Queue) -> Stage:
        g, asked, enclosers = self._geometry, self.asked, self.enclosers
        busy, first, comparing, listing = (
            Signal(name=name) for name in ("busy", "first", "comparing", "listing")
        )
        query, found = Signal.like(asked.p, reset_less=True), Signal.like(enclosers.p)
        number, words_left = Signal(g.key_bits), Signal(g.key_bits)
        name_at, entry_at = Signal.like(found.slot.name), Signal.like(found.slot.entries)
        entries_left = Signal.like(found.slot.own)

        walked = asked.p.walked
        start = take(m, asked, ~busy & out.room & (~walked | enclosers.valid))
        m.d.sync += enclosers.ready.eq(start & walked)
        m.d.comb += out.claim.eq(start)
        last: Value = (~comparing | (words_left == 0)) & (entries_left[1:] == 0)
        with m.If(~busy):
            chosen = Signal.like(enclosers.p)
            own = asked.p.whole.slot
            entries = gate(chosen.hit, Mux(walked, enclosers.p.slot.below, own.own))
            m.d.comb += chosen.eq(Mux(walked, enclosers.p, asked.p.whole))
            m.d.sync += [
                busy.eq(start),
                first.eq(1),
                query.eq(asked.p),
                found.eq(chosen),
                comparing.eq(chosen.hit),
                listing.eq(entries.any()),
                number.eq(0),
                words_left.eq(chosen.span[g.lane_bits :]),
                entries_left.eq(entries),
                name_at.eq(chosen.slot.name),
                entry_at.eq(Mux(walked, enclosers.p.slot.entries, own.entries + asked.p.skip)),
            ]
        with m.Else():
            m.d.sync += [
                busy.eq(~last),
                first.eq(0),
                comparing.eq(comparing & (words_left != 0)),
                listing.eq(entries_left[1:] != 0),
                number.eq(number + 1),
                words_left.eq(words_left - 1),
                entries_left.eq(entries_left - listing),
                name_at.eq(name_at + 1),
                entry_at.eq(entry_at + 1),
            ]
        return Stage(
            m,
            valid=busy,
            first=first,
            last=last,
            comparing=comparing,
            listing=listing,
            head=words_left == 0,
            number=number,
            name_at=name_at,
            entry_at=entry_at,
            hit=found.hit,
            span=found.span,
            zone=found.slot.zone,
            whole=query.whole.hit,
            **{name: query[name] for name in ("query", "ticket", "type", "dnssec")},
        )

    def _conclude(self, m: Module, end: Stage, out: Queue) -> None:
        template = out.item.template
        m.d.comb += out.put(end.valid & end.last, zone=end.zone)
        told = end.next(valid=out.push, verdict=template.verdict)
        m.d.comb += [
            self.searches.valid.eq(told.valid & (told.verdict == SEARCH)),
            self.searches.p.ticket.eq(told.ticket),
            self.searches.p.span.eq(told.span),
        ]
        with m.If(~end.query):
            m.d.comb += template.verdict.eq(Verdict.HOST_OTHER)
        with m.Elif(~end.hit):
            m.d.comb += [template.verdict.eq(Verdict.REFUSED), template.rcode.eq(_REFUSED)]
        with m.Elif(end.wrong):
            m.d.comb += template.verdict.eq(Verdict.HOST_COLLISION)
        with m.Elif(end.listed):
            m.d.comb += template.eq(end.template)
        with m.Else():
            m.d.comb += [
                out.item.negative.eq(1),
                template.verdict.eq(Mux(end.whole, Verdict.NODATA, Verdict.NXDOMAIN)),
            ]
