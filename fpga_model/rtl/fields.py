"""The parser's work on the fixed headers: stages 1 to 6.

A captured field is stale until its word has passed. That is safe, because a frame counts as a
query only if it is as long as its fields say, and then every one of them has been captured.
"""

from collections.abc import Callable
from typing import Any

from amaranth import Cat, Const, Module, Mux, Value

from ..geometry import Geometry
from .headers import FORMS, OPT_BYTES, UDP, Form, Position
from .lanes import either, gate, named, one_of, select, split, swap
from .stage import Stage

# Nothing can come from port 0, and the services on the others answer whatever they get.
_SILENT_PORTS = (0, 7, 11, 13, 17, 19, 37)
_ETHERTYPES = {"ipv4": 0x0800, "ipv6": 0x86DD, "tag": 0x8100}


def find_form(m: Module, g: Geometry, s0: Stage, s1: Stage) -> None:
    """Give stage 1 `forms`: which of FORMS the frame has, one-hot, or zero for none of them."""
    for place, offset in (("outer", 12), ("inner", 16)):
        ethertype = swap(s0.data.word_select(offset % g.lanes // 2, 16))
        for name, number in _ETHERTYPES.items():
            s1.hold(f"{place}_{name}", ethertype == number, s0.valid & s0.word[offset // g.lanes])
    forms = Cat(
        s1.outer_ipv4, s1.outer_tag & s1.inner_ipv4, s1.outer_ipv6, s1.outer_tag & s1.inner_ipv6
    )
    s1.define(forms=named(m, forms, "forms"), form=Cat(s1.outer_tag, forms[2:].any()))


def capture(m: Module, g: Geometry, s1: Stage, s2: Stage, s3: Stage) -> None:
    coming = Position(m, g.lanes, s1.word, s1.forms)
    data = split(s2.data)

    def field(name: str, size: int, start: Callable[[Form], int | None]) -> Value:
        for byte in range(size):
            offsets = {i: at + byte for i, f in enumerate(FORMS) if (at := start(f)) is not None}
            lanes: dict[int, list[Value]] = {}
            for index, offset in offsets.items():
                lanes.setdefault(offset % g.lanes, []).append(s2.forms[index])
            here = f"has_{name}{byte}"
            s2.load(**{here: s1.valid & either(coming.holds(*item) for item in offsets.items())})
            value = select((either(when), data[lane]) for lane, when in lanes.items())
            s3.hold(f"{name}{byte}", value, getattr(s2, here))
        return Cat(getattr(s3, f"{name}{byte}") for byte in range(size))

    def address(name: str, start: Callable[[Form], int]) -> Value:
        rest = field(f"{name}_rest", 12, lambda f: start(f) + 4 if f.ipv6 else None)
        return Cat(field(name, 4, start), rest)

    s3.hold("macs", s2.data[:56], s2.valid & s2.word[0])
    tag = swap(s2.data.word_select(14 % g.lanes // 2, 16))
    s3.hold("vlan", tag[:12], s2.valid & s2.word[14 // g.lanes])
    s3.define(
        version=field("version", 1, lambda f: f.ip),
        ip_length=swap(field("ip_length", 2, lambda f: f.ip + (4 if f.ipv6 else 2))),
        fragment=swap(field("fragment", 2, lambda f: None if f.ipv6 else f.ip + 6)),
        protocol=field("protocol", 1, lambda f: f.ip + (6 if f.ipv6 else 9)),
        source=address("source", lambda f: f.source),
        destination=address("destination", lambda f: f.destination),
        source_port=swap(field("source_port", 2, lambda f: f.udp)),
        checksum=field("checksum", 2, lambda f: f.udp + 6),
        port=swap(field("port", 2, lambda f: f.udp + 2)),
        udp_length=swap(field("udp_length", 2, lambda f: f.udp + 4)),
        flags=swap(field("flags", 2, lambda f: f.dns + 2)),
        counts=field("counts", 8, lambda f: f.dns + 4),
    )


def measure(s2: Stage, s3: Stage, s4: Stage) -> None:
    """Find the name's end from the UDP length, so that nothing waits for a walk of its labels.

    That holds for a query with nothing after its question but perhaps an OPT, with so many bytes of
    `options`. For any other, the labels or the OPT fail their checks, and the host gets the frame.
    """
    edns, length = s3.counts[56], s3.udp_length[:9]
    offsets: dict[str, tuple[int, Callable[[Form], int]]] = {
        "name_last": (9, lambda f: f.udp - 5),
        "question_end": (9, lambda f: f.udp),
        "span": (10, lambda f: -25),
    }
    for name, (bits, offset) in offsets.items():
        bare, extended = (
            select((s2.forms[i], Const(offset(f) - less, bits)) for i, f in enumerate(FORMS))
            for less in (0, OPT_BYTES)
        )
        s3.load(**{f"bare_{name}": bare, f"extended_{name}": (extended - s2.options)[:bits]})
        chosen = Mux(edns, getattr(s3, f"extended_{name}"), getattr(s3, f"bare_{name}"))
        s4.load(**{name: (length + chosen)[:bits]})
    s4.load(
        edns=edns,
        udp_length=length,
        unsummed=~s3.form[1] & (s3.checksum == 0),  # RFC 768
        end=length + select((s3.forms[i], Const(f.udp)) for i, f in enumerate(FORMS)),
        recursion=s3.flags[8],
        unchecked=s3.flags[4],
    )


def check(s3: Stage, s4: Stage, s5: Stage, s6: Stage, settings: Any) -> None:
    """Give stage 6 `addressed`: the headers are those of one plain query to a listener."""
    tagged, ipv6 = s3.form
    listeners = settings.listeners
    questions, *others, additionals = map(swap, split(s3.counts, 16))
    first = s3.source[:8]

    def same(address: Value, other: Value) -> Value:
        """Whether each eighth of `address` is the other's."""
        pairs = zip(split(address, 16), split(other, 16), strict=True)
        high, low, *rest = (ours == theirs for ours, theirs in pairs)
        return Cat(high, low, *(equal | ~ipv6 for equal in rest))

    def family(entry: Any) -> Value:
        return Mux(ipv6, entry.ipv6, entry.ipv4)

    def covers(prefix: Any) -> Value:
        triples = zip(prefix.compared, split(prefix.address), split(s3.source), strict=True)
        equal = Cat(~compared | (ours == theirs) for compared, ours, theirs in triples)
        return Cat(family(prefix), *(pair.all() for pair in split(equal, 2)))

    def admits(entrance: Any) -> Value:
        halves = zip(split(entrance.mac, 16), split(s3.macs[:48], 16), strict=True)
        vlan = Mux(tagged, entrance.tagged & (entrance.vlan == s3.vlan), entrance.untagged)
        return Cat(vlan, *(ours == theirs for ours, theirs in halves))

    def any_whole(parts: Value, entries: Any) -> Value:
        return Cat(each.all() for each in split(parts, len(parts) // len(entries))).any()

    s4.load(
        checks=Cat(
            s3.forms.any() & s3.enabled,
            ~s3.at.all(),  # no query is this long, and XDP leaves a frame of several buffers alone
            Mux(ipv6, s3.version[4:] == 6, (s3.version == 0x45) & (s3.fragment[:14] == 0)),
            s3.protocol == UDP,
            (s3.udp_length[9:] == 0) & (s3.ip_length[9:] == 0),
            # RFC 1122 section 3.2.1.3: no reply goes to a group, a loopback or a null address.
            Mux(ipv6, first != 0xFF, (first[5:] != 0b111) & (first != 127) & (first != 0)),
            ~s3.macs[0] & ~s3.macs[48],  # a group address at either end cannot be swapped
            s3.source_port[6:].any() | ~one_of(s3.source_port[:6], _SILENT_PORTS),
            ~ipv6 | s3.checksum.any(),  # RFC 8200 section 8.1
            s3.flags[11:] == 0,  # QR and the opcode
            (questions == 1) & (Cat(*others, additionals[1:]) == 0),
        ),
        ip_payload=(s3.ip_length[:9] - gate(~ipv6, 20))[:10],
        routable=Cat(~ipv6 | address[:64].any() for address in (s3.source, s3.destination)),
        ours=Cat(Cat(family(each), same(each.address, s3.source)) for each in listeners),
        barred=Cat(map(covers, settings.barred)),
        entered=Cat(map(admits, settings.entrances)),
        equal=Cat(
            Cat(family(each) & (s3.port == each.port), same(each.address, s3.destination))
            for each in listeners
        ),
    )
    s5.load(
        checks=Cat(
            s4.checks.all(),
            s4.routable.all() & ~any_whole(s4.ours, listeners),
            ~any_whole(s4.barred, settings.barred),
            any_whole(s4.entered, settings.entrances) | ~settings.control.check_entrance,
            s4.ip_payload == s4.udp_length,
            (s4.span[8:] == 0) & ~s4.span[:8].all(),
            s4.size >= s4.end,
        ),
        asked=Cat(parts.all() for parts in split(s4.equal, 9)),
    )
    s6.load(
        addressed=s5.checks.all() & s5.asked.any(),
        limit=select(zip(s5.asked, (listener.limit[:11] for listener in listeners), strict=True)),
    )
