"""The perfect hash: a pilot, then a slot."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib.memory import Memory

from ..formats import Table, shapes
from ..geometry import Geometry
from ..hashing import cuts, mixed
from .lanes import gate, named, split
from .memories import read
from .stage import Stage


class Index:
    """Adds two probe pipelines to a module, one on each port of the pilots and the slots.

    An update borrows the first port in a cycle when no probe needs it, so a true dual-port RAM
    suffices and traffic never waits for an update.
    """

    def __init__(self, m: Module, geometry: Geometry, tables: dict[Table, Memory]) -> None:
        self._m, self._geometry, self._tables = m, geometry, tables
        m.submodules.pilots = tables[Table.PILOTS]
        m.submodules.slots = tables[Table.SLOTS]
        self.pilot_reads: list[Value] = []
        self.slot_reads: list[Value] = []
        self.waiting: list[Value] = []

    def probe(self, s0: Stage, writes: Any = None) -> Stage:
        """Look up `hash` in `bank` if `probe` is set. 7 stages later come `hit` and `slot`."""
        layouts = shapes(self._geometry)
        tag, (base, *choices) = cuts(self._geometry)
        bucket = mixed(s0.hash.rotate_right)[: self._geometry.bucket_bits]
        s1 = s0.next()
        pilot = self._read(Table.PILOTS, s0, s1, Cat(s0.bank, bucket), writes)
        s3 = s1.next().next(pilot=layouts[Table.PILOTS].word(pilot))
        number = s3.hash[base] ^ s3.pilot.shift
        for chosen, part in zip(s3.pilot.choice, choices, strict=True):
            number ^= gate(chosen, s3.hash[part])
        s4 = s3.next()
        slot = self._read(Table.SLOTS, s3, s4, Cat(s3.bank, number), writes)
        s6 = s4.next().next(slot=layouts[Table.SLOTS].word(slot))
        self.pilot_reads.append(s1.valid & s1.probe)
        self.slot_reads.append(s4.valid & s4.probe)
        # A slot's bits come from far apart, which leaves time for two levels of logic.
        pairs = zip(split(s6.slot.tag, 4), split(s6.hash[tag], 4), strict=True)
        s7 = s6.next(
            agrees=Cat(s6.probe & s6.slot.used, *(ours == theirs for ours, theirs in pairs))
        )
        s7.define(hit=named(self._m, s7.agrees.all(), "hit"))
        return s7

    def _read(self, table: Table, asking: Stage, stage: Stage, at: Value, writes: Any) -> Value:
        m, memory = self._m, self._tables[table]
        if writes is None:
            stage.load(address=at)
            return read(m, memory, stage.address)
        waiting, writing = Signal(name=f"{table.name.lower()}_waiting"), Signal()
        stage.load(address=Mux(asking.probe, at, writes.address[: len(at)]))
        m.d.sync += [
            waiting.eq(writes.strobe[table] | (waiting & asking.probe)),
            writing.eq(waiting & ~asking.probe),
        ]
        self.waiting.append(waiting)
        port = memory.write_port()
        m.d.comb += [port.en.eq(writing), port.addr.eq(stage.address), port.data.eq(writes.data)]
        return read(m, memory, stage.address, ~writing)
