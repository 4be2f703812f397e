"""The register interface: settings, counters, table writes and the flip."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..formats import (
    ADDRESS_STRIDE,
    COMMIT_TABLE_SHIFT,
    COUNTERS,
    ENTRANCE_STRIDE,
    IDENTITY,
    Register,
    Table,
    design_number,
)
from ..geometry import Geometry
from . import streams
from .lanes import either, gate, select, split
from .memories import attach, peek, table_memory
from .stage import Stage, finish

BUS = {
    "address": In(8),
    "write": In(1),
    "read": In(1),
    "wdata": In(32),
    "ready": Out(1, init=1),
    "rdata": Out(32),
    "rvalid": Out(1),
}


class Registers(wiring.Component):
    """An access is taken in a cycle when `ready` is high. A read's `rvalid` comes 4 later.

    `ready` then stays low until the access has had all its effects. So a read of DRAINING that
    follows a flip counts every frame that saw the old bank.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = g = geometry
        self.tables = {Table.STAMPS: table_memory(g, Table.STAMPS)}
        super().__init__(
            {
                **BUS,
                "settings": Out(streams.settings(g)),
                "writes": Out(streams.table_writes(g)),
                "write_waiting": In(1),
                "entered": In(2),
                "abandoned": In(2),
                "left": In(2),
                "events": In(2).array(len(COUNTERS)),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        s0 = Stage(
            m,
            valid=self.ready & (self.write | self.read),
            write=self.write,
            address=self.address,
            data=self.wdata,
        )
        s1 = s0.next()
        s2 = s1.next()
        s3 = s2.next()
        s4 = s3.next()
        busy = either(stage.valid for stage in (s0, s1, s2, s3))
        m.d.sync += self.ready.eq(~busy & ~self.write_waiting)

        out = self.settings
        # The tables outlast a reset, so the choice between their banks must too.
        live, fenced = Signal(reset_less=True), Signal()
        attach(m, self.tables[Table.STAMPS], Table.STAMPS, self.writes)
        stamp = Stage(m).next(stamp=peek(m, self.tables[Table.STAMPS], live)).stamp
        m.d.comb += out.live.eq(live)
        settings = {
            Register.CONTROL: out.control.as_value(),
            Register.LIVE: live,
            Register.UDP_SIZE: out.udp_size,
            **self._keep_time(m),
        }
        writable: dict[int, Value] = {int(at): value for at, value in settings.items()}
        writable[Register.COMMIT] = self.writes.address
        writable |= enumerate(split(self.writes.data, 32), Register.DATA)
        writable |= enumerate(split(out.secret, 32), Register.SECRET)
        writable |= enumerate(split(out.nsid.as_value(), 32), Register.NSID)
        for start, stride, entries in (
            (Register.LISTENERS, ADDRESS_STRIDE, out.listeners),
            (Register.BARRED, ADDRESS_STRIDE, out.barred),
            (Register.ENTRANCES, ENTRANCE_STRIDE, out.entrances),
        ):
            for number, entry in enumerate(entries):
                writable |= enumerate(split(entry.as_value(), 32), start + number * stride)

        def written(at: int) -> Value:
            allowed = ~fenced if at in (Register.COMMIT, Register.LIVE) else 1
            return s1.valid & s1.write & (s1.address == at) & allowed

        s2.load(written=Cat(map(written, writable)), fence=written(Register.FENCE))
        chosen = dict(zip(writable, s2.written, strict=True))
        for at, register in writable.items():
            with m.If(chosen[at]):
                m.d.sync += register.eq(s2.data)
        table = Cat(s2.data[COMMIT_TABLE_SHIFT:] == number for number in Table)
        m.d.sync += self.writes.strobe.eq(gate(chosen[Register.COMMIT], table))
        s4.load(differs=Cat(a != b for a, b in zip(split(s3.data), split(stamp), strict=True)))
        with m.If(s4.valid & s4.fence):
            m.d.sync += fenced.eq(s4.differs.any())

        readable: dict[int, Value] = {int(at): value for at, value in settings.items()}
        readable[Register.STAMP], readable[Register.FENCE] = stamp, fenced
        readable[Register.DESIGN] = Const(design_number(self._geometry), 32)
        readable[Register.IDENTITY] = Const(IDENTITY, 32)
        readable[Register.DRAINING] = self._draining(m)
        readable |= enumerate(self._counters(m), Register.COUNTERS)
        s2.load(wanted=Cat(s1.address == at for at in readable))
        choices = list(zip(s2.wanted, readable.values(), strict=True))
        s3.load(**{f"part{part}": select(choices[part::8]) for part in range(8)})
        s4.load(value=either(getattr(s3, f"part{part}") for part in range(8)))
        m.d.comb += [self.rdata.eq(s4.value), self.rvalid.eq(s4.valid & ~s4.write)]
        return finish(m)

    def _keep_time(self, m: Module) -> dict[Register, Value]:
        """Count seconds, unless HERTZ is zero, and stop answering at EXPIRES, unless that is."""
        out, hertz, expires = self.settings, Signal(30), Signal(32)
        left, tick, expired = Signal(31), Signal(), Signal()
        m.d.sync += [
            left.eq(Mux(left[-1], hertz, left) - Mux(left[-1], 2, 1)),
            tick.eq(left[-1] & hertz.any()),
            expired.eq(expires.any() & (out.now >= expires)),
        ]
        with m.If(tick):
            m.d.sync += out.now.eq(out.now + 1)
        m.d.comb += out.answering.eq(out.control.enable & ~expired)
        return {Register.CLOCK: out.now, Register.HERTZ: hertz, Register.EXPIRES: expires}

    def _draining(self, m: Module) -> Value:
        """Whether any frame may still read the bank that is not live."""
        readers = [Signal(8, name=f"readers{bank}") for bank in range(2)]
        for bank, count in enumerate(readers):
            change = Signal(range(-2, 2), name=f"change{bank}")
            m.d.sync += [
                change.eq(self.entered[bank] - self.abandoned[bank] - self.left[bank]),
                count.eq(count + change),
            ]
        draining = Signal()
        m.d.sync += draining.eq(Mux(self.settings.live, *readers).any())
        return draining

    def _counters(self, m: Module) -> list[Value]:
        counters = []
        for name, event in zip(COUNTERS, self.events, strict=True):
            step, count = Signal(2, name=f"{name}_step"), Signal(32, name=name)
            m.d.sync += [step.eq(event), count.eq(count + step)]
            counters.append(count)
        return counters
