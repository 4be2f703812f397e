"""Stage two of five: find the record for a name, or for its closest encloser."""

from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.data import StructLayout
from amaranth.lib.wiring import In, Out

from ..formats import Table
from ..geometry import Geometry
from ..hashing import BITS
from . import streams
from .index import Index
from .lanes import gate, pack, total
from .matcher import Matcher, asking, finding
from .memories import Queue, attach, peek, table_memory, take
from .stage import Stage, finish
from .suffixes import Suffixes


class Lookup(wiring.Component):
    """A hit reads a pilot, a slot and a record, and nothing else.

    The whole name is probed first. Its suffixes are hashed meanwhile, and reach the second probe
    pipeline just after that result, which cancels them if it is a hit.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = g = geometry
        self._matcher = Matcher(g)
        own = (Table.DEPTH, Table.PILOTS, Table.SLOTS)
        self.tables = {table: table_memory(g, table) for table in own} | self._matcher.tables
        super().__init__(
            {
                "key_words": In(streams.key_words(g)),
                "keys": In(streams.keys(g)),
                "matches": Out(streams.matches(g)),
                "searches": Out(streams.searches(g)),
                "writes": In(streams.table_writes(g)),
                "write_waiting": Out(1),
                "pilot_reads": Out(2),
                "slot_reads": Out(2),
                "record_reads": Out(1),
                "length_skips": Out(1),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m, g, key = Module(), self._geometry, self.keys.p
        m.submodules.matcher = matcher = self._matcher
        m.submodules.asked = asked = Queue(asking(g))
        # These two never hold more than `asked` was claimed for, or than the walk has in hand.
        m.submodules.enclosers = enclosers = Queue(finding(g))
        m.submodules.wholes = wholes = Queue(StructLayout({"hit": 1, "bank": 1, "hash": BITS}))
        wiring.connect(m, wiring.flipped(self.key_words), matcher.key_words)
        wiring.connect(m, wiring.flipped(self.writes), matcher.writes)
        wiring.connect(m, asked.out, matcher.asked)
        wiring.connect(m, enclosers.out, matcher.enclosers)
        wiring.connect(m, matcher.matches, wiring.flipped(self.matches))
        wiring.connect(m, matcher.searches, wiring.flipped(self.searches))
        attach(m, self.tables[Table.DEPTH], Table.DEPTH, self.writes)
        index, suffixes = Index(m, g, self.tables), Suffixes(m, g, self.key_words)

        start = take(m, self.keys, suffixes.idle & asked.room)
        fields = {name: key[name] for name, _ in key.shape()}
        whole = Stage(m, valid=start, probe=start & key.query & key.plausible, **fields).next()
        whole = index.probe(whole, self.writes)
        m.d.comb += [
            asked.claim.eq(start),
            *asked.put(
                whole.valid,
                walked=whole.query & ~whole.hit,
                skip=whole.slot.below + gate(whole.dnssec & whole.slot.signed, whole.slot.own),
                whole=pack(m, finding(g), hit=whole.hit, span=whole.span, slot=whole.slot),
                **{name: getattr(whole, name) for name in ("query", "ticket", "type", "dnssec")},
            ),
            *wholes.put(whole.valid & whole.query, hit=whole.hit, bank=whole.bank, hash=whole.hash),
        ]

        latest = whole.next()
        latest.hold("hit", whole.hit, whole.valid)
        latest.hold("ticket", whole.ticket, whole.valid)
        depth = peek(m, self.tables[Table.DEPTH], key.bank)
        step = suffixes.walk(start & key.query, key, depth, latest.hit, latest.ticket)
        name = wholes.out.p
        m.d.comb += wholes.out.ready.eq(step.valid & step.final)
        suffix = Stage(
            m,
            valid=step.valid & ~name.hit,
            probe=step.valid & step.probe & ~name.hit,
            final=step.final,
            span=step.span,
            bank=name.bank,
            hash=name.hash ^ step.share,
        )
        suffix = index.probe(suffix)

        settled = Signal()  # a longer suffix has matched
        with m.If(suffix.valid):
            m.d.sync += settled.eq((settled | suffix.hit) & ~suffix.final)
        m.d.comb += [
            *enclosers.put(
                suffix.valid & ~settled & (suffix.hit | suffix.final),
                hit=suffix.hit,
                span=suffix.span,
                slot=suffix.slot,
            ),
            self.write_waiting.eq(Cat(index.waiting).any()),
            self.pilot_reads.eq(total(index.pilot_reads)),
            self.slot_reads.eq(total(index.slot_reads)),
            self.record_reads.eq(matcher.record_read),
            self.length_skips.eq(start & key.query & ~key.plausible),
        ]
        return finish(m)
