"""The registers as an AXI4-Lite subordinate."""

from typing import Any

from amaranth import Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from .lanes import gate
from .registers import Registers

_SLVERR = 2
AXI_LITE = {
    **{
        f"{side}{wire}": member
        for side in ("aw", "ar")
        for wire, member in (("addr", In(10)), ("prot", In(3)), ("valid", In(1)), ("ready", Out(1)))
    },
    **{"wdata": In(32), "wstrb": In(4), "wvalid": In(1), "wready": Out(1)},
    **{"bresp": Out(2), "bvalid": Out(1), "bready": In(1)},
    **{"rdata": Out(32), "rresp": Out(2), "rvalid": Out(1), "rready": In(1)},
}


class AxiLite(wiring.Component):
    """One access at a time; reads and writes take turns. A partial write is refused with SLVERR."""

    def __init__(self, registers: Registers) -> None:
        self._registers = registers
        super().__init__(AXI_LITE)

    def elaborate(self, platform: Any) -> Module:
        m, bus = Module(), self._registers
        busy, wrote = Signal(), Signal()
        free = ~busy & bus.ready
        writing = free & self.awvalid & self.wvalid & ~(wrote & self.arvalid)
        reading = free & self.arvalid & ~writing
        m.d.sync += [
            self.awready.eq(writing),
            self.arready.eq(reading),
            bus.write.eq(writing & self.wstrb.all()),
        ]
        m.d.comb += [self.wready.eq(self.awready), bus.read.eq(self.arready)]
        with m.If(writing):
            m.d.sync += [busy.eq(1), wrote.eq(1), bus.address.eq(self.awaddr[2:])]
            m.d.sync += [bus.wdata.eq(self.wdata), self.bresp.eq(gate(~self.wstrb.all(), _SLVERR))]
        with m.If(reading):
            m.d.sync += [busy.eq(1), wrote.eq(0), bus.address.eq(self.araddr[2:])]
        with m.If(self.awready):
            m.d.sync += self.bvalid.eq(1)
        with m.If(bus.rvalid):
            m.d.sync += [self.rvalid.eq(1), self.rdata.eq(bus.rdata)]
        with m.If((self.bvalid & self.bready) | (self.rvalid & self.rready)):
            m.d.sync += [busy.eq(0), self.bvalid.eq(0), self.rvalid.eq(0)]
        return m
