"""Replaces a template that cannot be sent as it is: by one with the right proof, or a shorter."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..formats import KEY_BYTES, RADIX_BITS, Table, Verdict, shapes, template_layout
from ..geometry import Geometry, bits_for
from . import streams
from .lanes import select, split, tree
from .memories import Queue, attach, block_ram, read, table_memory, take
from .stage import Stage, finish


def _more_significant(low: Value, high: Value) -> Value:
    """Joins two comparisons, each of which is a bit for less and a bit for equal."""
    return Cat(high[0] | (high[1] & low[0]), high[1] & low[1])


class Reviser(wiring.Component):
    """One at a time. `search` or `shorten` starts it on `original`; `done` comes with `revised`.

    Each of `searches` announces a `search`, whose label is read while the one before it runs.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = g = geometry
        self.tables = {table: table_memory(g, table) for table in (Table.GAPS, Table.CUTS)}
        super().__init__(
            {
                "key_words": In(streams.key_words(g)),
                "searches": In(streams.searches(g)),
                "writes": In(streams.table_writes(g)),
                "search": In(1),
                "shorten": In(1),
                "original": In(template_layout(g)),
                "spare": In(11),
                "done": Out(1),
                "revised": Out(template_layout(g)),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        for table, memory in self.tables.items():
            attach(m, memory, table, self.writes)
        busy, template = Signal(), Signal.like(self.revised, reset_less=True)
        gap, cut = self._find_gap(m, template, *self._read_label(m)), self._find_cut(m)
        m.d.comb += self.revised.eq(template)
        m.d.sync += [
            busy.eq(self.search | self.shorten | (busy & ~self.done)),
            self.done.eq(gap.valid | cut.valid),
        ]
        with m.If(~busy):
            m.d.sync += template.eq(self.original)
        with m.Elif(gap.valid):
            m.d.sync += template.eq(gap.template)
        with m.Elif(cut.valid):
            changed = ("length", "additionals", "sum", "weight")
            m.d.sync += [template[name].eq(cut.word[name]) for name in changed]
            with m.If(~cut.word.kept):
                ending = Mux(cut.word.to_host, Verdict.HOST_TOO_LONG, Verdict.TRUNCATED)
                m.d.sync += [template.verdict.eq(ending), template.answers.eq(0)]
                m.d.sync += template.authorities.eq(0)
        return finish(m)

    def _find_cut(self, m: Module) -> Stage:
        """The first that fits, trying one a cycle. Every list ends with an empty one."""
        scanning, address = Signal(), Signal.like(self.original.cuts, reset_less=True)
        word = shapes(self._geometry)[Table.CUTS].word(read(m, self.tables[Table.CUTS], address))
        s2 = Stage(m, valid=scanning).next().next(word=word).next(spare=self.spare)
        s3 = s2.next(fits=s2.word.length <= s2.spare)
        found = s3.valid & s3.fits & scanning
        m.d.sync += [
            scanning.eq(self.shorten | (scanning & ~found)),
            address.eq(Mux(scanning, address + 1, self.original.cuts)),
        ]
        return s3.next(valid=found)

    def _read_label(self, m: Module) -> tuple[Value, Value]:
        """The label under the closest encloser, cut to a key, and when to search for it.

        It is shifted in backwards, a byte a cycle, as far as the label's length byte.
        """
        g, incoming = self._geometry, self.key_words
        m.submodules.names = names = block_ram(g.width + g.lanes, 1 << g.ticket_bits + g.key_bits)
        port = names.write_port()
        m.d.comb += [
            port.en.eq(incoming.valid),
            port.addr.eq(Cat(incoming.p.number, incoming.p.ticket)),
            port.data.eq(Cat(incoming.p.data, incoming.p.starts)),
        ]
        m.submodules.requests = requests = Queue(self.searches.p.shape())
        m.d.comb += [requests.push.eq(self.searches.valid), requests.item.eq(self.searches.p)]
        occupied, complete, wanted, go = (
            Signal(name=name) for name in ("occupied", "complete", "wanted", "go")
        )
        start, ticket = take(m, requests.out, ~occupied), Signal(g.ticket_bits, reset_less=True)
        reading, back = Signal(), Signal(8, reset_less=True)  # counted from the name's end
        s0 = Stage(m, valid=reading, lane=~back[: g.lane_bits]).next()
        word = read(m, names, Cat(back[g.lane_bits :], ticket))
        s2 = s0.next(word=word, lanes=(Const(1) << s0.lane)[: g.lanes])
        s3 = s2.next(
            byte=select(zip(s2.lanes, split(s2.word[: g.width]), strict=True)),
            ends=(s2.lanes & s2.word[g.width :]).any(),
        )
        ended = s3.valid & s3.ends & reading
        s4 = s3.next(valid=s3.valid & ~s3.ends & reading, ended=ended, clear=start)
        label = Signal(8 * KEY_BYTES, reset_less=True)
        with m.If(s4.clear):
            m.d.sync += label.eq(0)
        with m.Elif(s4.valid):
            m.d.sync += label.eq(Cat(label[8:], s4.byte))
        with m.If(~occupied):
            m.d.sync += ticket.eq(requests.out.p.ticket)
        sought = Signal.like(label)
        with m.If(go):
            m.d.sync += sought.eq(label)
        m.d.sync += [
            reading.eq(start | (reading & ~ended)),
            back.eq(Mux(reading, back, requests.out.p.span) + 1),
            occupied.eq(start | (occupied & ~go)),
            complete.eq((s4.ended | complete) & ~go),
            wanted.eq((self.search | wanted) & ~go),
            go.eq((self.search | wanted) & complete & ~go),
        ]
        return sought, go

    def _find_gap(self, m: Module, search: Any, label: Value, start: Value) -> Stage:
        """The last gap whose key is below `label`. Each round probes three, and keeps a quarter.

        A key that equals the label says nothing of their order, so the host gets the query.
        """
        g, probes = self._geometry, (1 << RADIX_BITS) - 1
        bits = bits_for(g.gaps)
        first, last = search.sum[:bits], search.weight[:bits]
        best, step = Signal(bits, reset_less=True), Signal(len(search.answers), reset_less=True)
        index = Signal(bits + RADIX_BITS + 1, reset_less=True)
        stride = Cat(Cat(bit, Const(0, RADIX_BITS - 1)) for bit in step)[: len(index)]
        turn, tie, fetching = Signal(probes), Signal(), Signal()

        word = shapes(g)[Table.GAPS].word(read(m, self.tables[Table.GAPS], index[:bits]))
        s0 = Stage(m, valid=turn.any(), closing=turn[-1], index=index[:bits])
        s2 = s0.next(inside=index <= last).next(word=word)
        parts = list(zip(split(s2.word.key), split(label), strict=True))
        s3 = s2.next(less=Cat(a < b for a, b in parts), equal=Cat(a == b for a, b in parts))
        less = tree(_more_significant, map(Cat, s3.less, s3.equal))[0]
        counts = s3.valid & s3.inside
        s4 = s3.next(less=counts & less, equal=counts & s3.equal.all())
        closed = s4.valid & s4.closing

        again = start | (closed & ~step[0])
        beginning = Signal()
        m.d.sync += [
            beginning.eq(again),
            turn.eq(Cat(beginning, turn)),
            tie.eq(~start & (tie | s4.equal)),
            fetching.eq(closed & step[0]),
            index.eq(Mux(turn.any(), index, best) + stride),
        ]
        with m.If(start):
            m.d.sync += [best.eq(first), step.eq(search.answers)]
        with m.Else():
            with m.If(s4.less):
                m.d.sync += best.eq(s4.index)
            with m.If(closed):
                m.d.sync += step.eq(step >> 1)
        # The step is now zero, so the next read is of the best.
        found = Stage(m, valid=fetching).next().next().next().next(template=s2.word.template)
        template = Signal.like(found.template)
        m.d.comb += template.eq(found.template)
        with m.If(tie):
            m.d.comb += [template.verdict.eq(Verdict.HOST_NO_TEMPLATE), template.length.eq(0)]
        found.define(template=template)
        return found
