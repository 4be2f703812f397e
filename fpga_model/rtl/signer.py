"""Server cookies (RFC 9018): SipHash-2-4 of the client's cookie, the time and its address."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..geometry import Geometry
from . import streams
from .headers import COOKIE, COOKIE_BYTES, COOKIE_VERSION
from .lanes import fold_sum, gate, select, split, swap, total
from .memories import Queue, peek, small_ram
from .stage import Stage, finish

_RENEWAL, _SKEW = 1800, 300  # seconds: RFC 9018 section 4.3
_START = tuple(
    int.from_bytes(b"somepseudorandomlygeneratedbytes"[at:][:8]) for at in (0, 8, 16, 24)
)
_ROUNDS = 14  # for an IPv6 client
_IPV4_ROUND = 4  # an IPv4 client's shorter message starts here, so that results stay in order
_REST = 8  # cycles for which a result's registers stay
# The option's code and length, its share of the OPT's length, and the version.
_CONSTANT_SUM = COOKIE + COOKIE_BYTES + 4 + COOKIE_BYTES + (COOKIE_VERSION << 8)


def _reversed(value: Value) -> Value:
    return Cat(reversed(split(value)))


class Signer(wiring.Component):
    """Four cookies circle a ring that does a round in four cycles. One is done every 15.

    Each takes one hash. A server cookie that looks current is checked, to be echoed, and the host
    gets the query if it is wrong. Any other is replaced.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._depth = 1 << geometry.ticket_bits
        super().__init__(
            {
                "requests": In(streams.cookie_requests()),
                "secret": In(128),
                "now": In(32),
                "verdicts": Out(streams.cookie_verdicts()),
                "cookies": Out(streams.cookies()),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        # No more requests or verdicts can wait than there are tickets.
        verdicts = Queue.into(m, "verdicts", self.verdicts, self._depth)
        cookies = Queue.into(m, "cookies", self.cookies)
        head, tail = Signal(range(self._depth)), Signal(range(self._depth))
        valid, job, round_ = Signal(), Signal.like(head), Signal(range(_ROUNDS + 1))
        c0 = Stage(m, valid=valid, job=job, round=round_)
        c1 = c0.next(**self._jobs(m, tail, job), final=round_ == _ROUNDS)
        c2 = c1.next()
        c3 = c2.next(again=c2.valid & ~c2.final)

        waiting, rest = Signal(), Signal(range(_REST))
        start = waiting & ~c3.again
        m.d.comb += cookies.claim.eq(start)
        m.d.sync += [
            waiting.eq((head != tail) & cookies.room & (rest == 0) & ~start),
            rest.eq(Mux(start, _REST - 1, rest - rest.any())),
            head.eq(head + start),
            valid.eq(waiting | c3.again),
            job.eq(Mux(c3.again, c3.job, head)),
            round_.eq(gate(c3.again, c3.round + 1)),
        ]
        self._conclude(m, c1, c3, self._hash(m, c0, c1, c2), cookies, verdicts)
        return finish(m)

    def _jobs(self, m: Module, tail: Value, job: Value) -> dict[str, Value]:
        """Keep each request until it is signed. Returns the fields of `job`."""
        request = self.requests.p
        client, version, stamp = request.cookie[:64], request.cookie[64:96], request.cookie[96:128]
        s0 = Stage(m, valid=self.requests.valid, stamp=stamp)
        s1 = s0.next(
            age=(self.now - _reversed(stamp))[:32],
            ours=request.whole & (version == COOKIE_VERSION),
        )
        s2 = s1.next(
            young=s1.ours & (s1.age[11:] == 0) & (s1.age[:11] <= _RENEWAL),
            early=s1.ours & s1.age[11:].all() & (s1.age[:11] >= 2048 - _SKEW),
        )
        s3 = s2.next(checking=s2.young | s2.early)
        first = Signal.like(tail)
        fields = {}
        for number, (stage, place, values) in enumerate(
            (
                (s0, first, {"client": client, "theirs": request.cookie[128:]}),
                (s0, first, {"address": request.client, "ipv6": request.ipv6}),
                (s3, tail, {"stamp": Mux(s3.checking, s3.stamp, _reversed(self.now))}),
                (s3, tail, {"checking": s3.checking}),
            )
        ):
            word = Cat(values.values())
            m.submodules[f"jobs{number}"] = memory = small_ram(len(word), self._depth)
            port = memory.write_port()
            m.d.comb += [port.en.eq(stage.valid), port.addr.eq(place), port.data.eq(word)]
            stored = peek(m, memory, job)
            for name, value in values.items():
                fields[name], stored = stored[: len(value)], stored[len(value) :]
        m.d.sync += [first.eq(first + s0.valid), tail.eq(tail + s3.valid)]
        return fields

    def _hash(self, m: Module, c0: Stage, c1: Stage, c2: Stage) -> list[Value]:
        """The state as the round of the job in stage 3 begins."""
        stamped = Cat(Const(COOKIE_VERSION, 32), c1.stamp)
        messages = (
            (c1.client, stamped, Cat(c1.address[:32], Const(20 << 24, 32))),
            (c1.client, stamped, *split(c1.address, 64), Const(32 << 56, 64)),
        )
        c1.load(rounds=(Const(1) << c0.round)[: _ROUNDS + 1])
        families = (~c1.ipv6, _IPV4_ROUND), (c1.ipv6, 0)

        def taken(later: int) -> Value:
            """A word goes into `d` before two rounds, and into `a` after them."""
            return select(
                (family & c1.rounds[first + 2 * number + later], word)
                for (family, first), words in zip(families, messages, strict=True)
                for number, word in enumerate(words)
            )

        c2.load(
            into_d=taken(0),
            into_a=taken(2),
            closing=c1.rounds[_ROUNDS - 4],
            fresh=select((family, c1.rounds[first]) for family, first in families),
        )
        state = [Signal(64, name=name, reset_less=True) for name in "abcd"]
        s = Stage(m, **dict(zip("abcd", state, strict=True)))
        s = s.next(a=(s.a + s.b)[:64], c=(s.c + s.d)[:64])
        s = s.next(a=s.a.rotate_left(32), b=s.b.rotate_left(13) ^ s.a, d=s.d.rotate_left(16) ^ s.c)
        s = s.next(a=(s.a + s.d)[:64], c=(s.c + s.b)[:64])
        after = s.a, s.b.rotate_left(17) ^ s.c, s.c.rotate_left(32), s.d.rotate_left(21) ^ s.a
        extras = c2.into_a, 0, gate(c2.closing, 0xFF), c2.into_d
        keys = split(self.secret, 64) * 2
        for word, key, start, old, extra in zip(state, keys, _START, after, extras, strict=True):
            m.d.sync += word.eq(Mux(c2.fresh, key ^ start, old) ^ extra)
        return list(state)

    def _conclude(
        self, m: Module, c1: Stage, c3: Stage, state: list[Value], cookies: Queue, verdicts: Queue
    ) -> None:
        job = c1.next()
        for name in ("client", "stamp", "theirs", "checking"):
            job.hold(name, getattr(c1, name), c1.valid & c1.final)
        a, b, c, d = state
        s1 = Stage(m, valid=c3.valid & c3.final).next(hash=a ^ b ^ c ^ d)
        m.d.comb += cookies.put(s1.valid, client=job.client, stamp=job.stamp, hash=s1.hash)
        numbers = [swap(pair) for pair in split(Cat(s1.hash, job.client, job.stamp), 16)]
        s2 = s1.next(
            differs=Cat(x != y for x, y in zip(split(s1.hash), split(job.theirs), strict=True)),
            pairs=Cat(total(numbers[at : at + 2]) for at in range(0, len(numbers), 2)),
        )
        pairs = split(s2.pairs, 17)
        s3 = s2.next(
            wrong=job.checking & s2.differs.any(),
            left=total(pairs[:2]),
            middle=total(pairs[2:4]),
            right=pairs[4] + _CONSTANT_SUM,
        )
        s4 = s3.next(left=s3.left + s3.middle)
        s5 = s4.next(sum=s4.left + s4.right)
        s6 = s5.next(sum=fold_sum(s5.sum))
        s7 = s6.next(sum=fold_sum(s6.sum)[:16])
        m.d.comb += verdicts.put(s7.valid, wrong=s7.wrong, sum=s7.sum)
