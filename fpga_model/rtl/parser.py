"""Stage one of five: admit frames, keep them, and extract each query's key."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..formats import DROPS, Table
from ..geometry import MAX_FRAME, Geometry
from . import edns, fields, question, streams, sums
from .frame_buffer import FrameBuffer
from .headers import COOKIE_BYTES, FORMS, Position, header_words
from .lanes import either, gate, total
from .memories import Queue, attach, peek, table_memory
from .rereader import CANCEL_STAGE, LATENESS, Rereader
from .stage import Stage, finish

_KEY_STAGE = 11


class Parser(wiring.Component):
    """Takes a word every cycle. A frame's key leaves 13 cycles after its last word came.

    With `lossless`, a full buffer lowers `rx.ready`. Without, as behind a MAC that cannot wait,
    it drops whole frames.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = g = geometry
        self.tables = {Table.LENGTHS: table_memory(g, Table.LENGTHS)}
        super().__init__(
            {
                "rx": In(streams.frames(g)),
                "frames": Out(streams.held_frames(g)),
                "key_words": Out(streams.key_words(g)),
                "keys": Out(streams.keys(g)),
                "envelopes": Out(streams.envelopes()),
                "writes": In(streams.table_writes(g)),
                "settings": In(streams.settings(g)),
                "cookie_requests": Out(streams.cookie_requests()),
                "entered": Out(2),  # by bank: a frame will read it
                "abandoned": Out(2),  # by bank: that frame was dropped
                "received": Out(1),
                "drops": Out(len(DROPS)),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m, g = Module(), self._geometry
        m.submodules.buffer = buffer = FrameBuffer(g)
        wiring.connect(m, buffer.frames, wiring.flipped(self.frames))
        # A ticket is in use until its envelope is taken, which is after its name was compared.
        tickets = 1 << g.ticket_bits
        keys = Queue.into(m, "keys", self.keys, tickets)
        envelopes = Queue.into(m, "envelopes", self.envelopes, tickets, late=LATENESS + 2)
        m.submodules.rereader = rereader = Rereader(g)
        wiring.connect(m, wiring.flipped(self.rx), rereader.rx)
        room, lossless, overflow = (
            buffer.room & envelopes.room,
            self.settings.control.lossless,
            Signal(),
        )
        m.d.sync += [rereader.go.eq(room | ~lossless), overflow.eq(~room & ~lossless)]

        s = [self._admit(m, rereader, overflow)]
        for number in range(edns.LAST_STAGE + 1):
            s.append(s[-1].next())
            if number <= CANCEL_STAGE:
                s[-1].load(valid=s[-2].valid & ~rereader.cancel)
        port, *s = s
        self._count(m, s[CANCEL_STAGE], s[CANCEL_STAGE + 1], rereader.cancel)
        m.d.comb += [
            envelopes.claim.eq(port.claimed),
            envelopes.refund.eq(s[5].claimed & (~s[5].valid | s[5].dropped)),
        ]

        fields.find_form(m, g, s[0], s[1])
        s[2].load(count=total(s[1].keep)[: g.lane_bits + 1])
        s[3].load(size=Cat(Const(0, g.lane_bits), s[2].at) + s[2].count)
        named_from = Position(m, g.lanes, s[2].word, s[2].forms)
        starts = either(named_from.holds(index, form.name) for index, form in enumerate(FORMS))
        s[3].fold("past_headers", 1, lambda old: starts | (old & ~s[2].word[0]), s[2].valid)
        m.d.comb += [
            buffer.write.eq(s[5].valid & ~s[5].dropped),
            buffer.discard.eq(s[5].valid & s[5].dropped),
            buffer.word.eq(Cat(s[5].data, s[5].count, s[5].last, s[5].form)),
        ]

        lengths = self.tables[Table.LENGTHS]
        attach(m, lengths, Table.LENGTHS, self.writes)
        fields.capture(m, g, s[1], s[2], s[3])
        fields.measure(s[2], s[3], s[4])
        fields.check(s[3], s[4], s[5], s[6], self.settings)
        question.align(g, s[4], s[5], s[6])
        question.read_tail(s[6], s[7], s[8])
        question.hash_name(g, s[6], s[7], s[8], s[9])
        question.find_labels(m, g, s[6:12], peek(m, lengths, Cat(s[7].bank, s[7].number)))
        sums.add_up(m, g, s)
        self._emit_key(m, s[_KEY_STAGE], keys)
        edns.read_options(g, s, self.settings.control)
        self._emit_envelope(m, s[-1], envelopes)
        return finish(m)

    def _admit(self, m: Module, rereader: Rereader, overflow: Value) -> Stage:
        g, rx, settings = self._geometry, rereader.words, self.settings
        longest = g.words(MAX_FRAME)
        word, at = Signal(header_words(g), init=1), Signal(range(longest + 1))
        oversize, causes = Signal(), Signal(len(DROPS))
        options, enabled = Signal(8), Signal()
        stage = Stage(
            m,
            valid=rx.valid,
            data=rx.p.data,
            keep=rx.p.keep,
            last=rx.p.last,
            word=word,
            at=Mux(at[9 - g.lane_bits :].any(), -1, at)[: 9 - g.lane_bits],
            causes=causes | Cat(rx.p.error, oversize, overflow),
            options=Mux(word[0], rx.p.options, options),
            enabled=Mux(word[0], settings.answering, enabled),
        )
        stage.define(claimed=rx.valid & rx.p.last & ~stage.causes[-1])
        with m.If((stage.valid & stage.last) | rereader.cancel):
            m.d.sync += [word.eq(1), at.eq(0), oversize.eq(0), causes.eq(0)]
        with m.Elif(stage.valid):
            m.d.sync += [word.eq(word << 1), causes.eq(stage.causes)]
            with m.If(~oversize):
                m.d.sync += [at.eq(at + 1), oversize.eq(at == longest - 1)]
        with m.If(word[0]):
            m.d.sync += [options.eq(rx.p.options), enabled.eq(settings.answering)]
        return stage

    def _count(self, m: Module, s0: Stage, s1: Stage, cancel: Value) -> None:
        s1.load(dropped=s0.causes.any() | cancel, cancelled=cancel)
        s1.hold("bank", self.settings.live, s0.valid & s0.word[0])
        ended = s1.valid & s1.last & ~s1.cancelled
        error, oversize, overflow = s1.causes
        first_cause = Cat(error, oversize & ~error, overflow & ~oversize & ~error)
        banks = Cat(~s1.bank, s1.bank)
        m.d.comb += [
            self.received.eq(ended),
            self.drops.eq(gate(ended, first_cause)),
            self.entered.eq(gate(s1.valid & s1.word[0], banks)),
            self.abandoned.eq(gate(s1.valid & s1.last & s1.dropped, banks)),
        ]

    def _emit_key(self, m: Module, end: Stage, keys: Queue) -> None:
        ticket = Signal(self._geometry.ticket_bits)
        kept = end.valid & end.last & ~end.dropped
        with m.If(kept):
            m.d.sync += ticket.eq(ticket + 1)
        end.define(ticket=ticket, query=end.plain & ~end.malformed)
        word = self.key_words.p
        m.d.comb += [
            self.key_words.valid.eq(end.in_name & ~end.dropped),
            word.data.eq(end.name),
            *(word[name].eq(getattr(end, name)) for name, _ in word.shape() if name != "data"),
            keys.claim.eq(kept),
            *keys.put(kept, **{name: getattr(end, name) for name, _ in keys.item.shape()}),
        ]

    def _emit_envelope(self, m: Module, s0: Stage, envelopes: Queue) -> None:
        request = self.cookie_requests
        m.d.comb += [
            request.valid.eq(s0.valid & s0.last & ~s0.dropped & s0.signs),
            request.p.eq(Cat(s0.cookie, s0.cookie_whole, s0.client, s0.form[1])),
        ]
        # The reply has the query's header, question and OPT, but options of its own.
        s1 = s0.next(
            valid=s0.valid & s0.last & ~s0.dropped,
            sound=s0.understood & s0.intact,
            nsid=s0.nsid & self.settings.nsid.size.any(),
            options=(gate(s0.signs, 4 + COOKIE_BYTES) + gate(s0.nsid, self.settings.nsid.size))[:7],
            udp_length=(s0.udp_length - gate(s0.edns, s0.options))[:9],
        )
        s2 = s1.next(udp_length=(s1.udp_length + s1.options)[:9], limit=s1.limit + 8)
        s3 = s2.next(
            spare=(s2.limit - s2.udp_length)[:11], udp_sum=(s2.udp_sum + s2.udp_length * 2)[:25]
        )
        m.d.comb += envelopes.put(
            s3.valid, **{n: getattr(s3, n) for n, _ in envelopes.item.shape()}
        )
