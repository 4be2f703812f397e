"""Queues, and the tables that the register interface fills."""

from typing import Any

from amaranth import Module, Mux, Signal, Value
from amaranth.lib import stream, wiring
from amaranth.lib.data import StructLayout
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from ..formats import Table, shapes
from ..geometry import Geometry
from .lanes import named

TABLE_ATTRIBUTE = "hairpin_table"
# The large tables lie across the chip, so a write is relayed from each to the next.
_RELAYS = {Table.NAMES: 1, Table.ENTRIES: 2, Table.TEMPLATES: 3, Table.GAPS: 3, Table.CUTS: 3}


def block_ram(shape: Any, depth: int, **attributes: str) -> Memory:
    # Nothing reads a word in the cycle that writes it. Saying so spares the bypass logic that
    # Yosys would put round the RAM.
    return Memory(shape=shape, depth=depth, init=[], attrs={"no_rw_check": 1, **attributes})


def small_ram(shape: Any, depth: int) -> Memory:
    return Memory(shape=shape, depth=depth, init=[], attrs={"ram_style": "distributed"})


def table_memory(geometry: Geometry, table: Table) -> Memory:
    shape = shapes(geometry)[table]
    return block_ram(shape.word.size, shape.depth, **{TABLE_ATTRIBUTE: table.name.lower()})


def attach(m: Module, memory: Memory, table: Table, writes: Any) -> None:
    """Add a table to `m`, with a write port of its own."""
    m.submodules[table.name.lower()] = memory
    port = memory.write_port()
    sources = (writes.strobe[table], writes.address, writes.data)
    for pin, value in zip((port.en, port.addr, port.data), sources, strict=True):
        for _ in range(_RELAYS.get(table, 0)):
            relayed = Signal(len(pin), name="relayed", reset_less=True)
            m.d.sync += relayed.eq(value)
            value = relayed
        m.d.comb += pin.eq(value)


def read(m: Module, memory: Memory, address: Value, enable: Any = 1) -> Value:
    """The word at `address`, one cycle later."""
    port = memory.read_port()
    m.d.comb += [port.addr.eq(address), port.en.eq(enable)]
    return port.data


def peek(m: Module, memory: Memory, address: Value) -> Value:
    """The word at `address`, in the same cycle. For tables small enough to be logic."""
    port = memory.read_port(domain="comb")
    m.d.comb += port.addr.eq(address)
    return port.data


def take(m: Module, source: Any, able: Value) -> Value:
    """High in the cycle when an item is to be copied from `source`, which is at most every other.

    The handshake follows a cycle later, so `ready` is a register: it enables a whole payload.
    """
    start = named(m, source.valid & ~source.ready & able, "start")
    m.d.sync += source.ready.eq(start)
    return start


class Queue(wiring.Component):
    """The end of a pipeline that never stalls. Latency: 1 cycle.

    The producer raises `claim` for each item as it starts on it, which it may do while `room`
    is high, and `push` when the item is ready. So back-pressure crosses one register, however
    long the pipeline is. It may `refund` a claim, and make `late` more after `room` falls.
    """

    def __init__(self, layout: StructLayout, depth: int = 16, late: int = 0) -> None:
        self._depth, self._late = depth, late
        super().__init__(
            {
                "claim": In(1),
                "refund": In(1),
                "room": Out(1),
                "push": In(1),
                "item": In(layout),
                "out": Out(stream.Signature(layout)),
            }
        )

    @classmethod
    def into(cls, m: Module, name: str, output: Any, depth: int = 16, late: int = 0) -> "Queue":
        """A queue in `m` that drives one of the component's output streams."""
        m.submodules[name] = queue = cls(output.payload.shape(), depth, late)
        wiring.connect(m, queue.out, wiring.flipped(output))
        return queue

    def put(self, when: Value, **fields: Any) -> list[Any]:
        """Combinational statements that push an item."""
        return [self.push.eq(when), *(self.item[name].eq(value) for name, value in fields.items())]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        item, out = self.item.as_value(), self.out
        m.submodules.items = items = small_ram(len(item), self._depth)
        head, tail = Signal(range(self._depth)), Signal(range(self._depth))
        empty, second = Signal(init=1), Signal.like(head, init=1)
        port = items.write_port()
        m.d.comb += [port.en.eq(self.push), port.addr.eq(tail), port.data.eq(item)]
        oldest = peek(m, items, head)

        payload = Signal(len(item), reset_less=True)
        m.d.comb += out.payload.eq(payload)
        with m.If(self.push):
            m.d.sync += tail.eq(tail + 1)
        advance = ~out.valid | out.ready
        with m.If(advance):
            m.d.sync += [payload.eq(Mux(empty, item, oldest)), out.valid.eq(~empty | self.push)]
        with m.If(advance | empty):
            following = Mux(empty, tail, second)
            m.d.sync += [head.eq(following), second.eq(following + 1)]
        m.d.sync += empty.eq(
            (advance & empty) | (~self.push & (empty | (advance & (second == tail))))
        )

        # A claim takes three cycles to lower `room`, so that many places are kept back.
        change, owed = Signal(range(-2, 2)), Signal(range(self._depth + 1))
        claimed, freed = Signal(), Signal(2)
        m.d.comb += change.eq(claimed - freed)
        m.d.sync += [
            claimed.eq(self.claim),
            freed.eq((out.valid & out.ready) + self.refund),
            owed.eq(owed + change),
            self.room.eq(owed < self._depth - 3 - self._late),
        ]
        return m
