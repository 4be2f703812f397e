"""The parser's work on the question and the OPT record: stages 5 to 11, a word a cycle."""

from amaranth import Cat, Const, Module, Mux, Signal, Value

from hairpin.compiler.zone.rrset import ANY, OPT

from ..geometry import Geometry
from ..hashing import BITS
from .headers import OPT_BYTES
from .lanes import (
    below,
    fold_case,
    gate,
    masked,
    named,
    one_of,
    rotate_down,
    scramble,
    select,
    split,
    swap,
    total,
)
from .stage import Stage

_TAIL = 4 + OPT_BYTES


def align(g: Geometry, s4: Stage, s5: Stage, s6: Stage) -> None:
    """Shift the stream so that the name ends with a word. Words count down to 0 at that one."""
    lane = s4.name_last[: g.lane_bits]
    s5.load(
        rotated=rotate_down(s4.data.rotate_right(8), lane),
        early=below(~lane, g.lanes),  # these lanes belong to the next aligned word
        number=s4.name_last[g.lane_bits :] - s4.at,
        span=s4.span[:8],
    )
    present = s5.valid & s5.past_headers
    top = s5.span[g.lane_bits :]
    s6.hold("previous", s5.rotated, s5.valid)
    s6.load(
        text=masked(s6.previous, s5.early) | masked(s5.rotated, ~s5.early),
        in_name=present & ~s5.number[-1] & (s5.number[:-1] <= top),
        head=s5.number == top,
        foot=s5.number == 0,
        number=s5.number[: g.key_bits],
        padding=~s5.span[: g.lane_bits],
    )
    rotated = split(s5.rotated)
    for byte in range(_TAIL):
        word, at = divmod(byte, g.lanes)
        here = Mux(s5.early[at], s5.number == -word, s5.number == -word - 1)
        s6.hold(f"tail{byte}", rotated[at], present & here)


def read_tail(s6: Stage, s7: Stage, s8: Stage) -> None:
    """Check the type, class and OPT, and find the `limit` on a reply's length."""
    tail = Cat(getattr(s6, f"tail{byte}") for byte in range(_TAIL))
    qtype, qclass, opt = swap(tail[:16]), swap(tail[16:32]), tail[32:]
    size = swap(opt[24:40])
    meta = (qtype == OPT) | ((qtype[3:] == ANY >> 3) & one_of(qtype[:3], range(1, 7)))  # 249 to 254
    our_opt = (opt[:8] == 0) & (swap(opt[8:24]) == OPT) & (opt[48:56] == 0) & (opt[72:80] == 0)
    s7.load(
        type=qtype,
        dnssec=s6.edns & opt[63],
        checks=Cat(s6.addressed, qclass == 1, ~meta, ~s6.edns | our_opt),
        measured=~s6.edns | (opt[80:] == s6.options),
        offered=Mux(s6.edns & size[9:].any(), Mux(size[11:].any(), 2047, size[:11]), 512),
    )
    s8.load(
        plain=s7.checks.all() & s7.measured, limit=Mux(s7.offered < s7.limit, s7.offered, s7.limit)
    )


def hash_name(g: Geometry, s6: Stage, s7: Stage, s8: Stage, s9: Stage) -> None:
    folded = Cat(map(fold_case, split(s6.text)))
    s7.load(name=masked(folded, ~gate(s6.head, below(s6.padding, g.lanes))))
    s8.load(scrambled=scramble(s7.name))

    def before(value: Value) -> Value:
        return gate(~s8.head, value.rotate_left(1))

    s9.fold("hash", BITS, lambda value: before(value) ^ s8.scrambled, s8.in_name)
    s9.load(before=before(s9.hash))


def find_labels(m: Module, g: Geometry, stages: list[Stage], lengths: Value) -> None:
    """Mark where labels start, however many a word has. `lengths` belongs to stage 7.

    Each label's place depends on the one before. So stages 7 to 9 work out, for every lane, what
    would follow if a label started there, and the loop in stage 10 is a single choice.
    """
    s6, s7, s8, s9, s10, s11 = stages
    lanes = range(g.lanes)
    text = split(s6.text)
    s7.define(lengths=lengths)
    s7.load(
        # How far into the next word the next label starts; negative if within this one.
        exits=Cat((byte[:6] + (lane + 1 - g.lanes))[:7] for lane, byte in enumerate(text)),
        faulty=Cat(
            Mux(s6.foot, byte != 0, _no_label(byte)) if lane == g.lanes - 1 else _no_label(byte)
            for lane, byte in enumerate(text)
        ),
    )
    for to in lanes[2:]:
        s7.load(**{f"hops{to}": Cat(text[at] == to - at - 1 for at in range(to - 1))})

    # reached[to] has a bit for each lane from which the labels lead to lane `to`.
    reached: list[Value] = []
    for to in lanes:
        hops = getattr(s7, f"hops{to}") if to >= 2 else []
        value = Const(1 << to, g.lanes) | select(zip(hops, reached, strict=False))
        reached.append(named(m, value, f"reached{to}"))
        s8.load(**{f"reached{to}": reached[to]})
    exits = split(s7.exits, 7)
    s8.load(exits=Cat(gate(~out[6], out[:6]) for out in exits))
    s9.load(
        exits=Cat(
            select((getattr(s8, f"reached{to}")[at], split(s8.exits, 6)[to]) for to in lanes[at:])
            for at in lanes
        )
    )

    # The next label starts `skip` bytes into the word in stage 9.
    skip = Signal(6, reset_less=True)
    lane, inside = skip[: g.lane_bits], ~skip[g.lane_bits :].any()
    with m.If(s8.in_name & s8.head):
        m.d.sync += skip.eq(s8.padding)
    with m.Elif(s9.in_name):
        m.d.sync += skip.eq(Mux(inside, _choose(split(s9.exits, 6), lane), skip - g.lanes))
    starts = Cat(getattr(s9, f"reached{to}").bit_select(lane, 1) for to in lanes)
    s10.load(starts=gate(inside, starts), whole=gate(s9.head, Const(1) << s9.padding)[: g.lanes])

    fault = (s10.starts & s10.faulty).any() | (s10.foot & ~s10.starts[-1])
    s11.load(suffixes=s10.starts & s10.lengths & ~s10.whole)
    s11.fold("malformed", 1, lambda old: fault | (old & ~s10.head), s10.in_name)
    s11.fold("labels", 8, lambda old: gate(~s10.head, old) + _count(s10.starts), s10.in_name)
    s11.hold("plausible", (s10.whole & s10.lengths).any(), s10.in_name & s10.head)


def _count(starts: Value) -> Value:
    """Labels never start side by side, so one lookup table counts those in eight lanes."""
    fours = split(Cat(pair.any() for pair in split(starts, 2)), 4)
    ones = [[n for n in range(16) if n.bit_count() >> bit & 1] for bit in range(3)]
    return total(Cat(one_of(four, members) for members in ones) for four in fours)


def _choose(values: list[Value], index: Value) -> Value:
    return select((index == number, value) for number, value in enumerate(values))


def _no_label(byte: Value) -> Value:
    """A compression pointer, a reserved label type, or the root before the name's end."""
    return (byte == 0) | byte[6:].any()
