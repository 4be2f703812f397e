"""Stage three of five: size and checksum a reply, and read and relocate its records."""

from itertools import pairwise
from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.data import StructLayout
from amaranth.lib.wiring import In, Out

from hairpin.compiler.zone.rrset import OPT

from ..formats import HOST_BIT, SEARCH, Table, Verdict, shapes, template_layout
from ..geometry import Geometry
from . import streams
from .headers import EXTENDED_ERROR, FORMS, UDP
from .lanes import below, fold_sum, gate, masked, named, select, split, swap
from .memories import Queue, attach, peek, read, table_memory, take
from .reviser import Reviser
from .stage import Stage, finish

_NXDOMAIN = 3
_IPV4_HEADER = 20
_IPV4_CONSTANTS = 0x4500 + 0x4000 + (64 << 8 | UDP)  # version, DF, TTL and protocol
_SHORTEST_QUERY = 59
_EXPLAINED_OPT = OPT + len(EXTENDED_ERROR) + int.from_bytes(EXTENDED_ERROR) % 0xFFFF


class ResponseStore(wiring.Component):
    """Latency: 7 cycles to a reply's description, whatever its length. Its body follows.

    A search or a shortening comes first, and holds up the frames behind it.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = g = geometry
        self._reviser = Reviser(g)
        self._own = {table: table_memory(g, table) for table in (Table.ZONES, Table.TEMPLATES)}
        self.tables = self._own | self._reviser.tables
        super().__init__(
            {
                "matches": In(streams.matches(g)),
                "envelopes": In(streams.envelopes()),
                "replies": Out(streams.replies()),
                "bodies": Out(streams.bodies(g)),
                "writes": In(streams.table_writes(g)),
                "key_words": In(streams.key_words(g)),
                "searches": In(streams.searches(g)),
                "cookie_verdicts": In(streams.cookie_verdicts()),
                "udp_size": In(16),
                "partial": In(1),
                "nsid_sum": In(16),
                "searching": Out(1),
                "signed": Out(1),
                "verdicts": Out(len(Verdict)),
                "left": Out(2),  # by bank: a frame has made its last read
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m, g = Module(), self._geometry
        for table, memory in self._own.items():
            attach(m, memory, table, self.writes)
        replies = Queue.into(m, "replies", self.replies)
        address = template_layout(g)["address"].shape
        job = StructLayout({"bank": 1, "span": 8, "address": address, "last": 11, "empty": 1})
        m.submodules.jobs = jobs = Queue(job)

        s1, s2 = self._judge(m, replies, jobs)
        m.d.comb += jobs.put(
            s2.valid,
            bank=s2.bank,
            span=s2.span,
            address=s2.template.address,
            last=s2.last,
            empty=s2.to_host | ~s2.has_body,
        )
        m.d.comb += [
            self.verdicts.eq(gate(s2.valid, Cat(s2.verdict == kind for kind in Verdict))),
            self.signed.eq(s2.valid & s2.signs & ~s2.to_host),
        ]

        end = self._describe(s1, s2)
        # A MAC cannot pause within a frame. The body takes 6 cycles more than this to come, and
        # a wide word may leave the headers too short to cover them.
        for _ in range(6 - _SHORTEST_QUERY // g.lanes):
            end = end.next()
        m.d.comb += replies.put(end.valid, **{n: getattr(end, n) for n, _ in replies.item.shape()})
        bodies = Queue.into(m, "bodies", self.bodies)
        _relocate(m, self._fetch(m, jobs.out, bodies), bodies)
        return finish(m)

    def _judge(self, m: Module, *outputs: Queue) -> tuple[Stage, Stage]:
        """A template goes round through the reviser until it can be sent, and then on to stage 2.

        Its match and envelope stay at the heads of their queues until then.
        """
        m.submodules.reviser = reviser = self._reviser
        wiring.connect(m, wiring.flipped(self.key_words), reviser.key_words)
        wiring.connect(m, wiring.flipped(self.searches), reviser.searches)
        wiring.connect(m, wiring.flipped(self.writes), reviser.writes)
        envelope, cookie, busy = self.envelopes.p, self.cookie_verdicts, Signal()
        arrived = self.matches.valid & self.envelopes.valid & (~envelope.signs | cookie.valid)
        start = named(m, arrived & ~busy & Cat(queue.room for queue in outputs).all(), "start")
        fields = {name: envelope[name] for name, _ in envelope.shape()}
        s0 = Stage(
            m, valid=start | reviser.done, cookie_sum=gate(envelope.signs, cookie.p.sum), **fields
        )
        template = Signal.like(reviser.revised)
        m.d.comb += template.eq(Mux(busy, reviser.revised, self._template(m)))
        s1 = s0.next(template=template, sound=envelope.sound & ~(envelope.signs & cookie.p.wrong))

        template = s1.template
        search = template.verdict == SEARCH
        too_long = s1.sound & (template.length > s1.spare)
        # The OPT has no place for both an extended error and the NSID.
        ours = s1.sound & ~((self.partial | s1.nsid) & (template.verdict == Verdict.REFUSED))
        s2 = s1.next(
            valid=s1.valid & ~search & ~too_long,
            search=s1.valid & search,
            shorten=s1.valid & too_long,
            verdict=Mux(ours, template.verdict, Verdict.HOST_OTHER),
            last=(template.length - 1)[:11],
            has_body=template.length.any(),
        )
        s2.define(to_host=s2.verdict[HOST_BIT])
        m.d.sync += busy.eq(start | (busy & ~s2.valid))
        m.d.comb += [
            *(queue.claim.eq(start) for queue in outputs),
            self.matches.ready.eq(s2.valid),
            self.envelopes.ready.eq(s2.valid),
            cookie.ready.eq(s2.valid & s2.signs),
            self.searching.eq(s2.search),
            reviser.search.eq(s2.search),
            reviser.shorten.eq(s2.shorten),
            reviser.original.eq(s2.template),
            reviser.spare.eq(s2.spare),
        ]
        return s1, s2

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
        template = s1.template
        truncated = template.verdict == Verdict.TRUNCATED

        def placed(value: Value, odd: Value) -> Value:
            """RFC 1071: bytes that start at an odd offset add their sum with its halves swapped."""
            return Mux(odd, swap(value), value)

        odd = s1.question_end[0]
        explained = s1.edns & (template.verdict == Verdict.REFUSED)
        s2.load(
            flags=Cat(
                *(template.rcode, s1.unchecked, Const(0, 3)),
                *(s1.recursion, truncated, template.authoritative, Const(0b10000, 5)),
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
            nsid_sum=gate(s1.nsid, self.nsid_sum),
        )

        def more(length: int) -> Value:
            return Mux(s2.explained, length + len(EXTENDED_ERROR), length)

        udp_last = select((s2.form == i, more(form.udp - 1)) for i, form in enumerate(FORMS))
        s3 = s2.next(
            moved=s2.weight * s2.span,
            udp_sum=s2.udp_sum + s2.body_sum,
            cookie_sum=placed(s2.cookie_sum, ~s2.body_end[0]),
            nsid_sum=placed(s2.nsid_sum, ~s2.body_end[0]),
            options=(s2.options + more(0))[:7],
            header_sum=s2.flags + (s2.answers + s2.authorities),
            opt_sum=gate(s2.edns, placed(fold_sum(s2.opt_sum)[:16], ~s2.body_end[0])),
            udp_length=(s2.udp_length + more(0))[:11],
            ip_length=(s2.udp_length + Mux(s2.form[1], more(0), more(_IPV4_HEADER)))[:11],
            small_sum=s2.additionals + (more(0) << 1),
            last_byte=(s2.udp_length + udp_last)[:11],
            ip_sum=s2.ip_sum + _IPV4_CONSTANTS,
        )
        s4 = s3.next(
            udp_sum=s3.udp_sum + s3.moved,
            header_sum=s3.header_sum + s3.small_sum + s3.nsid_sum,
            opt_sum=s3.opt_sum + s3.cookie_sum,
            ip_sum=s3.ip_sum + s3.ip_length,
        )
        s5 = s4.next(udp_sum=s4.udp_sum + (s4.header_sum + s4.opt_sum), ip_sum=fold_sum(s4.ip_sum))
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
        stage.define(last_lane=job.last[: g.lane_bits])
        stage = stage.next(address=job.address)
        word = read(m, self.tables[Table.TEMPLATES], stage.address)
        stage = stage.next().next(word=shapes(g)[Table.TEMPLATES].word(word))
        kept = Mux(stage.last, Cat(1, below(stage.last_lane, g.lanes - 1)), -1)[: g.lanes]
        stage = stage.next(kept=kept)
        # A shortened reply ends within its template.
        word = stage.word
        return stage.next(
            data=Cat(masked(word.data, stage.kept), word.ahead),
            marks=word.marks & Cat(stage.kept, 1),
        )


def _relocate(m: Module, stage: Stage, out: Queue) -> None:
    """Add the name's span to every marked pointer: to the low bytes, then their carries."""
    marked = zip(split(stage.data), stage.marks, strict=True)
    stage = stage.next(sums=Cat(byte + gate(mark, stage.span) for byte, mark in marked))
    sums = split(stage.sums, 9)
    data = Cat((byte[:8] + after[8])[:8] for byte, after in pairwise(sums))
    m.d.comb += out.put(stage.valid, data=data, last=stage.last)
