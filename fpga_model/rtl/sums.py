"""The parser's sums (RFC 1071): those that check a query, and those that its reply inherits."""

from collections.abc import Callable, Iterable

from amaranth import Cat, Const, Module, Mux, Value

from ..geometry import Geometry
from .headers import UDP, Form, Position
from .lanes import below, fold_sum, gate, masked, split, swap, total
from .stage import Stage


def add_up(m: Module, g: Geometry, s: list[Stage]) -> None:
    """Give stage 13 `intact`, and stage 11 the sums of what a reply echoes."""
    s[4].hold("was_past", s[3].past_headers, s[3].valid)
    s[4].load(beyond=s[4].was_past & ~s[3].word[0])
    position = Position(m, g.lanes, s[3].word, s[3].forms)

    def summed(name: str, offsets: Callable[[Form], Iterable[int]], end: Value | None) -> Value:
        """At stage 10: the headers' bytes at `offsets`, and those from the name up to `end`."""
        one = Const(1)

        def chosen(form: Form) -> dict[int, Value]:
            rest_of_word = range(form.name, (form.name // g.lanes + 1) * g.lanes)
            return dict.fromkeys([*offsets(form), *(() if end is None else rest_of_word)], one)

        def put(stage: int, part: str, value: Value) -> Value:
            s[stage].load(**{f"{name}_{part}": value})
            return at(stage, part)

        def at(stage: int, part: str) -> Value:
            return getattr(s[stage], f"{name}_{part}")

        mask = put(4, "mask", Cat(position.place(chosen)))
        if end is not None:
            mask = put(5, "mask", Mux(s[4].beyond, -1, mask)[: g.lanes])
            before = put(5, "before", ~s[4].past_headers | (s[4].at < end[g.lane_bits :]))
            ending = put(5, "ending", s[4].at == end[g.lane_bits :])
            last = gate(ending, put(5, "last", below(end[: g.lane_bits], g.lanes)))
            put(6, "mask", mask & Mux(before, -1, last)[: g.lanes])
        numbers = list(map(swap, split(put(7, "data", masked(s[6].data, at(6, "mask"))), 16)))
        size = len(numbers) // 2
        word = put(
            9,
            "word",
            put(8, "left", total(numbers[:size])) + put(8, "right", total(numbers[size:])),
        )
        s[10].fold(f"{name}_total", 24, lambda old: gate(~s[9].word[0], old) + word, s[9].valid)
        return at(10, "total")

    echoed = summed(
        "echoed", lambda f: (*range(f.source, f.udp + 4), f.dns, f.dns + 1), s[4].question_end
    )
    s[11].load(udp_sum=echoed + (UDP + 1))  # the pseudo-header's protocol, and QDCOUNT
    source, destination = (map(swap, split(a[:32], 16)) for a in (s[3].source, s[3].destination))
    s[4].load(source_sum=total(source), destination_sum=total(destination))
    s[5].load(ip_sum=s[4].source_sum + s[4].destination_sum)

    s[10].load(pseudo=s[9].udp_length + UDP)
    datagram = summed("datagram", lambda f: range(f.source, f.name), s[4].end)
    s[11].load(
        datagram=datagram + s[10].pseudo,
        header=fold_sum(summed("header", lambda f: () if f.ipv6 else range(f.ip, f.udp), None)),
    )
    # One fold leaves less than 0x1fffe, so a second would give 0xffff only if the first did.
    s[12].load(datagram=fold_sum(s[11].datagram), header=s[11].form[1] | s[11].header[:16].all())
    s[13].load(intact=s[12].header & (s[12].unsummed | s[12].datagram[:16].all()))
