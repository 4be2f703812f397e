"""Stage four of five: make each query into its reply, or hand the frame to the host."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from hairpin.compiler.zone.rrset import OPT

from .. import formats
from ..geometry import Geometry
from . import streams
from .headers import (
    COOKIE,
    COOKIE_BYTES,
    COOKIE_VERSION,
    EXTENDED_ERROR,
    FORMS,
    NSID,
    OPT_BYTES,
    Form,
    Position,
    header_words,
)
from .lanes import below, gate, masked, named, rotate_down, select, split, swap, wrapping
from .memories import Queue, take
from .stage import Stage, finish
from .turner import Turner

_LONGEST_OPT = OPT_BYTES + 4 + COOKIE_BYTES + 4 + formats.MAX_NSID


class Encapsulator(wiring.Component):
    """Sends a word every cycle, and rests for one between frames. Latency: 4 cycles.

    A reply's question lies where the query's did. So a word of it is the OR of the turned query
    up to there, the header fields, the shifted body and the OPT record.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = g = geometry
        super().__init__(
            {
                "frames": In(streams.held_frames(g)),
                "replies": In(streams.replies()),
                "bodies": In(streams.bodies(g)),
                "cookies": In(streams.cookies()),
                "answers": Out(streams.frames(g)),
                "to_host": Out(streams.frames(g)),
                "udp_size": In(16),
                "nsid": In(formats.NSID),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m, g = Module(), self._geometry
        m.submodules.turner = turner = Turner(g)
        wiring.connect(m, wiring.flipped(self.frames), turner.frames)
        answers = Queue.into(m, "answers", self.answers)
        to_host = Queue.into(m, "to_host", self.to_host)
        frame = turner.turned
        s0 = self._sequence(m, frame, answers, to_host)

        passed = Stage(m, valid=to_host.claim, word=frame.p).next()
        m.d.comb += to_host.put(
            passed.valid,
            data=passed.word.data,
            keep=below(passed.word.count, g.lanes),
            last=passed.word.last,
        )

        reply = s0.reply
        shift = reply.question_end[: g.lane_bits]
        spilled = below(shift, g.lanes)
        s1 = s0.next(
            query=frame.p.turned,
            echoed=Mux(s0.in_query, -1, gate(s0.at_question_end, spilled))[: g.lanes],
            fields=Position(m, g.lanes, s0.word, s0.forms).place_bytes(_fields(reply)),
            body=gate(s0.in_body, rotate_down(self.bodies.p.data, s0.rotation)),
            spilled=spilled,
            opt=self._opt_word(m, s0),
            keep=Mux(s0.last, Cat(1, below(reply.last_byte[: g.lane_bits], g.lanes - 1)), -1),
        )
        s2 = s1.next()
        s2.hold("spill", gate(~s1.last, masked(s1.body, s1.spilled)), s1.valid)
        opt_word = rotate_down(s1.opt, s1.opt_rotation)
        body = masked(s1.body, ~s1.spilled) | gate(~s1.word[0], s2.spill)
        s2.load(data=masked(s1.query, s1.echoed) | s1.fields | body | opt_word)
        m.d.comb += answers.put(s2.valid, data=s2.data, keep=s2.keep, last=s2.last)
        return finish(m)

    def _options(self, reply: Any) -> Value:
        cookie = self.cookies.p
        nsid = Cat(_constant(0, NSID, 0), self.nsid.length, self.nsid.data)
        rest = gate(reply.explained, _constant(*EXTENDED_ERROR)) | gate(reply.nsid, nsid)
        head, version = _constant(0, COOKIE, 0, COOKIE_BYTES), _constant(COOKIE_VERSION, 0, 0, 0)
        signed = Cat(head, cookie.client, version, cookie.stamp, cookie.hash, rest)
        return Mux(reply.signs, signed, rest)

    def _opt_word(self, m: Module, s0: Stage) -> Value:
        """The OPT's bytes that belong in this word, still in the lanes that they have within it."""
        g, reply, size = self._geometry, s0.reply, swap(self.udp_size)
        head = Cat(_constant(0, 0, OPT), size, Const(0, 23), reply.dnssec, Const(0, 16))
        opt = Cat(head, reply.options, Const(0, 1), s0.options)
        data = split(named(m, opt, "opt"))
        return Cat(
            (
                Const(0, 8)
                | select(
                    (Mux(wraps, s0.opt_words[word + 1], s0.opt_words[word]), byte)
                    for word, byte in enumerate(data[lane :: g.lanes])
                )
            )
            for lane, wraps in enumerate(s0.opt_wraps)
        )

    def _sequence(self, m: Module, frame: Any, answers: Queue, to_host: Queue) -> Stage:
        """Step through a frame until both the query is read and the reply is written."""
        g, bodies, new = self._geometry, self.bodies, self.replies
        reply = Signal.like(new.p, reset_less=True)
        names = ("passing", "reading", "writing", "in_query", "at_end", "in_body", "last")
        passing, reading, writing, in_query, at_end, in_body, last = (Signal(name=n) for n in names)
        word, forms = Signal(header_words(g)), Signal(len(FORMS))
        query_left, reply_left = Signal(9 - g.lane_bits), Signal(11 - g.lane_bits)
        rotation, opt_rotation = Signal(g.lane_bits), Signal(g.lane_bits)
        body_left, opt_wraps = Signal(11 - g.lane_bits), Signal(g.lanes)
        opt_words = Signal(g.words(_LONGEST_OPT) + 1)  # one-hot: words since the OPT's first
        options = Signal(8 * (_LONGEST_OPT - OPT_BYTES), reset_less=True)

        idle = Signal(init=1)
        start = take(m, new, idle)
        m.d.sync += self.cookies.ready.eq(start & new.p.signs)
        has_query, has_body = ~reading | frame.valid, ~in_body | bodies.valid
        step = named(m, answers.room & has_query & has_body, "step")
        m.d.comb += [
            to_host.claim.eq(passing & frame.valid & to_host.room),
            answers.claim.eq(writing & step),
            frame.ready.eq((passing & to_host.room) | (reading & answers.room & has_body)),
            bodies.ready.eq(in_body & answers.room & has_query),
        ]
        with m.If(idle):
            query_words, reply_words = (
                offset[g.lane_bits :] for offset in (new.p.question_end, new.p.last_byte)
            )
            answering = start & ~new.p.to_host
            m.d.sync += [
                reply.eq(new.p),
                idle.eq(~start),
                passing.eq(start & new.p.to_host),
                reading.eq(answering),
                writing.eq(answering),
                word.eq(1),
                forms.eq(Const(1) << new.p.form),
                query_left.eq(query_words),
                in_query.eq(query_words != 0),
                at_end.eq(query_words == 0),
                in_body.eq(answering & new.p.has_body & (query_words == 0)),
                reply_left.eq(reply_words),
                last.eq(reply_words == 0),
                options.eq(self._options(new.p)),
                body_left.eq(new.p.body_end[g.lane_bits :]),
                opt_words.eq(new.p.edns & (new.p.body_end[g.lane_bits :] == 0)),
                opt_wraps.eq(wrapping(new.p.body_end[: g.lane_bits], g.lanes)),
                opt_rotation.eq(-new.p.body_end[: g.lane_bits]),
                rotation.eq(-new.p.question_end[: g.lane_bits]),
            ]
        with m.Elif(passing), m.If(to_host.claim & frame.p.last):
            m.d.sync += [passing.eq(0), idle.eq(1)]
        with m.Elif(step):
            ending = in_query & (query_left == 1)
            m.d.sync += [
                idle.eq((~reading | frame.p.last) & (~writing | last)),
                reading.eq(reading & ~frame.p.last),
                writing.eq(writing & ~last),
                word.eq(word << 1),
                query_left.eq(query_left - 1),
                in_query.eq(in_query & ~ending),
                at_end.eq(ending),
                in_body.eq((ending & reply.has_body) | (in_body & ~bodies.p.last)),
                reply_left.eq(reply_left - 1),
                last.eq(reply_left == 1),
                body_left.eq(body_left - 1),
                opt_words.eq(Cat(reply.edns & (body_left == 1), opt_words)),
            ]
        return Stage(
            m,
            valid=answers.claim,
            reply=reply,
            word=word,
            forms=forms,
            in_query=in_query,
            at_question_end=at_end,
            in_body=in_body,
            last=last,
            options=options,
            opt_words=opt_words,
            opt_wraps=opt_wraps,
            opt_rotation=opt_rotation,
            rotation=rotation,
        )


def _constant(*data: int) -> Value:
    return Const(int.from_bytes(data, "little"), 8 * len(data))


def _fields(reply: Any) -> Any:
    numbers = ("ip_length", "ip_checksum", "udp_length", "udp_checksum", "flags")
    counts = ("answers", "authorities", "additionals")
    halves = {name: (reply[name][8:], reply[name][:8]) for name in numbers + counts}

    def fields(form: Form) -> dict[int, Value]:
        ip = {"ip_length": form.ip + 4} if form.ipv6 else {"ip_length": form.ip + 2}
        offsets = ip | ({} if form.ipv6 else {"ip_checksum": form.ip + 10})
        offsets |= {"udp_length": form.udp + 4, "udp_checksum": form.udp + 6, "flags": form.dns + 2}
        offsets |= dict(zip(counts, range(form.dns + 6, form.name, 2), strict=True))
        return {
            at: half
            for name, offset in offsets.items()
            for at, half in enumerate(halves[name], offset)
        }

    return fields
