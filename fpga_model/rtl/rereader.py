"""Tells the parser how long a query's EDNS options are, which it must know before they come."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from hairpin.compiler.zone.rrset import OPT

from ..geometry import LONGEST_QUERY, Geometry
from . import streams
from .lanes import gate, select, split
from .memories import block_ram, read
from .stage import Stage, finish

LATENESS = 3  # words that may still come after `go` falls
CANCEL_STAGE = 4
# What lies so many bytes before the low byte of an OPT's length: the question's class, the root,
# the type, and the high byte.
_LANDMARKS = {12: 0, 11: 1, 10: 0, 9: 0, 8: OPT, 1: 0}


class Rereader(wiring.Component):
    """Words pass straight through, as if they had no options, and are also kept in a ring.

    When a frame proves to have options, `cancel` voids it and the words behind it: its last word
    is then in the parser's CANCEL_STAGE. They are all read again from the ring, and so are later
    frames until it is empty. Those wait for their own last word, so none is cancelled, and the
    ring never holds much more than a LONGEST_QUERY. The length is a guess that the parser checks.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = g = geometry
        super().__init__(
            {
                "rx": In(streams.frames(g)),
                "go": In(1),
                "words": Out(streams.measured_frames(g)),
                "cancel": Out(1),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m, g, rx = Module(), self._geometry, self.rx
        depth = max(4 * g.words(LONGEST_QUERY), 64)
        m.submodules.ring = ring = block_ram(len(rx.p.as_value()), depth)
        m.submodules.lengths = lengths = block_ram(8, depth)
        head, released, start, tail = (
            Signal(range(depth), name=name) for name in ("head", "released", "start", "tail")
        )
        direct = Signal(init=1)
        m.d.comb += rx.ready.eq(self.go)
        s = [Stage(m, valid=rx.valid & self.go, word=rx.p).next()]
        for _ in range(CANCEL_STAGE):
            s.append(s[-1].next())
        self._measure(m, *s)
        has_options = Mux(s[3].found, s[3].nonzero, s[4].nonzero & ~s[3].first)
        ending = s[3].valid & s[3].word.last & ~s[3].long
        m.d.sync += self.cancel.eq(ending & has_options & direct & ~self.cancel)

        end, words, notes = s[4], ring.write_port(), lengths.write_port()
        m.d.comb += [
            *(words.en.eq(end.valid), words.addr.eq(tail), words.data.eq(end.word)),
            notes.en.eq(end.valid & end.deciding),
            notes.addr.eq(start),
            notes.data.eq(gate(~end.long, end.options)),
        ]
        with m.If(end.valid):
            m.d.sync += tail.eq(tail + 1)
            with m.If(end.word.last | end.long):
                m.d.sync += released.eq(tail + 1)
            with m.If(end.word.last):
                m.d.sync += start.eq(tail + 1)

        r0 = Stage(m, valid=~direct & self.go & (head != released))
        r1 = r0.next()
        r2 = r1.next(word=rx.p.shape()(read(m, ring, head)), options=read(m, lengths, head))
        r3 = r2.next()
        moving = Cat(rx.valid, *(stage.valid for stage in (*s, r1, r2, r3))).any()
        with m.If(direct):
            m.d.sync += [head.eq(start), direct.eq(~self.cancel)]
        with m.Else():
            m.d.sync += direct.eq(~moving & (head == tail))
            with m.If(r0.valid):
                m.d.sync += head.eq(head + 1)
        out = self.words
        m.d.comb += [
            out.valid.eq(Mux(direct, rx.valid & self.go, r3.valid)),
            out.p.options.eq(gate(~direct, r3.options)),
            *(out.p[name].eq(Mux(direct, rx.p[name], r3.word[name])) for name, _ in rx.p.shape()),
        ]
        return finish(m)

    def _measure(self, m: Module, s0: Stage, s1: Stage, s2: Stage, s3: Stage, s4: Stage) -> None:
        """The last place that looks like an OPT's length gives stage 4 its `options`."""
        g, reach = self._geometry, max(_LANDMARKS)
        longest = g.words(LONGEST_QUERY)
        count = Signal(range(longest + 2))
        with m.If(s0.valid):
            m.d.sync += count.eq(gate(~s0.word.last, count + (count != longest + 1)))
        s1.load(
            first=count == 0,
            long=count >= longest,
            deciding=(count == longest) | (s0.word.last & (count < longest)),
        )
        seen = {}
        for value in set(_LANDMARKS.values()):
            s1.load(**{f"is{value}": Cat(byte == value for byte in split(s0.word.data))})
            earlier = Signal(reach, name=f"was{value}", reset_less=True)
            seen[value] = Cat(earlier, getattr(s1, f"is{value}"))
            with m.If(s1.valid):
                m.d.sync += earlier.eq(seen[value][-reach:])
        s2.load(
            lanes=Cat(
                Cat(kept, *(seen[v][reach + lane - back] for back, v in _LANDMARKS.items())).all()
                for lane, kept in enumerate(s1.word.keep)
            )
        )
        s3.load(
            found=s2.lanes.any(),
            nonzero=(s2.lanes & ~s2.is0).any(),
            options=select(zip(s2.lanes, split(s2.word.data), strict=True)),
        )
        for name in ("options", "nonzero"):
            s4.hold(name, getattr(s3, name), s3.valid & (s3.found | s3.first))
