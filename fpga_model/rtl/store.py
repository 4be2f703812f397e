"""Stage three of five: size and checksum a reply, and read and relocate its records."""

from itertools import pairwise
from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.data import StructLayout
from amaranth.lib.wiring import In, Out

from hairpin.compiler.zone.rrset import OPT

from ..formats import HOST_BIT, Table, Verdict, shapes, template_layout
from ..geometry import Geometry
from . import streams
from .headers import EXTENDED_ERROR, OPT_BYTES, UDP
from .lanes import fold_sum, gate, named, split, swap
from .memories import Queue, attach, peek, read, table_memory, take
from .stage import Stage, finish

_NXDOMAIN = 3
_IPV4_HEADER = 20
_IPV4_CONSTANTS = 0x4500 + 0x4000 + (64 << 8 | UDP)  # version, DF, TTL and protocol
_SHORTEST_QUERY = 59
_EXPLAINED_OPT = OPT + len(EXTENDED_ERROR) + int.from_bytes(EXTENDED_ERROR) % 0xFFFF


class ResponseStore(wiring.Component):
    """Latency: 7 cycles to a reply's description, whatever its length. Its body follows."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = g = geometry
        self.tables = {table: table_memory(g, table) for table in (Table.ZONES, Table.TEMPLATES)}
        super().__init__(
            {
                "matches": In(streams.matches(g)),
                "envelopes": In(streams.envelopes()),
                "replies": Out(streams.replies()),
                "bodies": Out(streams.bodies(g)),
                "writes": In(streams.table_writes(g)),
                "udp_size": In(16),
                "verdicts": Out(len(Verdict)),
                "left": Out(2),  # by bank: a frame has made its last read
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m, g = Module(), self._geometry
        for table, memory in self.tables.items():
            attach(m, memory, table, self.writes)
        replies = Queue.into(m, "replies", self.replies)
        address = template_layout(g)["address"].shape
        job = StructLayout({"bank": 1, "span": 8, "address": address, "last": 11, "empty": 1})
        m.submodules.jobs = jobs = Queue(job)

        # An envelope is always there before its match.
        start = take(m, self.matches, replies.room & jobs.room)
        m.d.sync += self.envelopes.ready.eq(start)
        m.d.comb += [replies.claim.eq(start), jobs.claim.eq(start)]
        envelope = self.envelopes.p
        s0 = Stage(m, valid=start, **{name: envelope[name] for name, _ in envelope.shape()})
        s1 = s0.next(template=self._template(m))
        template = s1.template
        s2 = s1.next(
            verdict=Mux(template.length > s1.spare, Verdict.HOST_TOO_LONG, template.verdict),
            last=(template.length - 1)[:11],
            has_body=template.length.any(),
        )
        s2.define(to_host=s2.verdict[HOST_BIT])
        m.d.comb += jobs.put(
            s2.valid,
            bank=s2.bank,
            span=s2.span,
            address=s2.template.address,
            last=s2.last,
            empty=s2.to_host | ~s2.has_body,
        )
        m.d.comb += self.verdicts.eq(gate(s2.valid, Cat(s2.verdict == kind for kind in Verdict)))

        end = self._describe(s1, s2)
        # A MAC cannot pause within a frame. The body takes 5 cycles more than this to come, and
        # a wide word may leave the headers too short to cover them.
        for _ in range(5 - _SHORTEST_QUERY // g.lanes):
            end = end.next()
        m.d.comb += replies.put(end.valid, **{n: getattr(end, n) for n, _ in replies.item.shape()})
        bodies = Queue.into(m, "bodies", self.bodies)
        _relocate(m, self._fetch(m, jobs.out, bodies), bodies)
        return finish(m)

    def _template(self, m: Module) -> Any:
        match = self.matches.p
        template = Signal.like(match.template)
        soa = peek(m, self.tables[Table.ZONES], Cat(self.envelopes.p.bank, match.zone))
        m.d.comb += template.eq(Mux(match.negative, soa, match.template))
        m.d.comb += template.verdict.eq(match.template.verdict)
        missing = match.template.verdict == Verdict.NXDOMAIN
        with m.If(match.negative):
            m.d.comb += template.rcode.eq(gate(missing, _NXDOMAIN))
        return template

    def _describe(self, s1: Stage, s2: Stage) -> Stage:
        template, zero = s1.template, Const(0, 1)

        def placed(value: Value, odd: Value) -> Value:
            """RFC 1071: bytes that start at an odd offset add their sum with its halves swapped."""
            return Mux(odd, swap(value), value)

        odd = s1.question_end[0]
        explained = s1.edns & (template.verdict == Verdict.REFUSED)
        s2.load(
            flags=Cat(
                *(template.rcode, s1.unchecked, Const(0, 3)),
                *(s1.recursion, zero, template.authoritative, Const(0b10000, 5)),
            ),
            answers=template.answers,
            authorities=template.authorities,
            additionals=template.additionals + s1.edns,
            udp_length=(s1.udp_length + template.length)[:11],
            body_end=(s1.question_end + template.length)[:11],
            weight=placed(template.weight, odd),
            body_sum=placed(template.sum, odd),
            udp_sum=s1.udp_sum + template.length * 2,
            # As if the OPT started one byte early, which puts the size on a boundary.
            opt_sum=self.udp_size + Cat(Mux(explained, _EXPLAINED_OPT, Const(OPT, 15)), s1.dnssec),
            explained=explained,
        )

        def more(length: int) -> Value:
            return Mux(s2.explained, length + len(EXTENDED_ERROR), length)

        s3 = s2.next(
            moved=s2.weight * s2.span,
            udp_sum=s2.udp_sum + s2.body_sum,
            header_sum=s2.flags + (s2.answers + s2.authorities),
            opt_sum=gate(s2.edns, placed(fold_sum(s2.opt_sum)[:16], ~s2.body_end[0])),
            udp_length=(s2.udp_length + more(0))[:11],
            ip_length=(s2.udp_length + Mux(s2.form[1], more(0), more(_IPV4_HEADER)))[:11],
            small_sum=s2.additionals + (more(0) << 1),
            last_byte=(s2.body_end + Mux(s2.edns, more(OPT_BYTES - 1), -1))[:11],
            ip_sum=s2.ip_sum + _IPV4_CONSTANTS,
        )
        s4 = s3.next(
            udp_sum=s3.udp_sum + s3.moved,
            header_sum=s3.header_sum + s3.opt_sum + s3.small_sum,
            ip_sum=s3.ip_sum + s3.ip_length,
        )
        s5 = s4.next(udp_sum=s4.udp_sum + s4.header_sum, ip_sum=fold_sum(s4.ip_sum))
        s6 = s5.next(udp_sum=fold_sum(s5.udp_sum), ip_checksum=~fold_sum(s5.ip_sum)[:16])
        # RFC 768: a computed zero goes out as 0xffff. After one fold the sum is below 0x1fffe,
        # so a second gives 0xffff only if the first did.
        s6.define(udp_checksum=~gate(~s6.udp_sum[:16].all(), fold_sum(s6.udp_sum)[:16]))
        return s6

    def _fetch(self, m: Module, jobs: Any, out: Queue) -> Stage:
        g = self._geometry
        busy, job = Signal(), Signal.like(jobs.p, reset_less=True)
        words_left = job.last[g.lane_bits :]
        reading = named(m, busy & ~job.empty & out.room, "reading")
        done = busy & (job.empty | (out.room & (words_left == 0)))
        start = take(m, jobs, ~busy)
        m.d.comb += out.claim.eq(reading)
        m.d.sync += self.left.eq(gate(done, Cat(~job.bank, job.bank)))
        with m.If(~busy):
            m.d.sync += [busy.eq(start), job.eq(jobs.p)]
        with m.Elif(done):
            m.d.sync += busy.eq(0)
        with m.Elif(reading):
            m.d.sync += [job.address.eq(job.address + 1), words_left.eq(words_left - 1)]
        # The address and the word each get a cycle to cross the chip, while the headers leave.
        stage = Stage(m, valid=reading, last=words_left == 0, span=job.span)
        stage = stage.next(address=job.address)
        word = read(m, self.tables[Table.TEMPLATES], stage.address)
        return stage.next().next(word=shapes(g)[Table.TEMPLATES].word(word)).next()


def _relocate(m: Module, stage: Stage, out: Queue) -> None:
    """Add the name's span to every marked pointer: to the low bytes, then their carries."""
    word = stage.word
    marked = zip(split(Cat(word.data, word.ahead)), word.marks, strict=True)
    stage = stage.next(sums=Cat(byte + gate(mark, stage.span) for byte, mark in marked))
    sums = split(stage.sums, 9)
    data = Cat((byte[:8] + after[8])[:8] for byte, after in pairwise(sums))
    m.d.comb += out.put(stage.valid, data=data, last=stage.last)
