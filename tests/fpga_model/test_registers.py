"""The register block and its AXI4-Lite bridge alone, in Amaranth's simulator."""

import pytest
from amaranth import ClockDomain, Module
from amaranth.sim import Simulator

from hairpin.fpga_model.formats import Register
from hairpin.fpga_model.geometry import Geometry
from hairpin.fpga_model.rtl.axi_lite import AxiLite
from hairpin.fpga_model.rtl.registers import Registers


def simulate(*benches):
    m = Module()
    m.domains.sync = domain = ClockDomain()
    m.submodules.registers = registers = Registers(Geometry())
    m.submodules.bus = bus = AxiLite(registers)
    simulator, finished = Simulator(m), []
    simulator.add_clock(1e-6)
    for bench in benches:

        async def run(context, bench=bench):
            await bench(Manager(context, bus, domain))
            finished.append(bench)

        simulator.add_testbench(run)
    simulator.run_until(1e-3)
    assert len(finished) == len(benches)


class Manager:
    def __init__(self, context, bus, domain):
        self.context, self.bus, self.domain = context, bus, domain

    async def _offer(self, **delays):
        """Each channel becomes valid after its delay, and stays so until it is taken."""
        context, cycle = self.context, 0
        while delays:
            for name, delay in delays.items():
                context.set(getattr(self.bus, f"{name}valid"), cycle >= delay)
            taken = [
                n
                for n in delays
                if cycle >= delays[n] and context.get(getattr(self.bus, f"{n}ready"))
            ]
            await context.tick()
            cycle += 1
            for name in taken:
                context.set(getattr(self.bus, f"{name}valid"), 0)
                del delays[name]

    async def _take(self, name, wire, delay):
        """A response must wait, unchanged, until it is taken, and then come no more."""
        context, valid = self.context, getattr(self.bus, f"{name}valid")
        while not context.get(valid):
            await context.tick()
        value = context.get(wire)
        for _ in range(delay):
            await context.tick()
            assert (context.get(valid), context.get(wire)) == (1, value)
        context.set(getattr(self.bus, f"{name}ready"), 1)
        await context.tick()
        context.set(getattr(self.bus, f"{name}ready"), 0)
        assert not context.get(valid)
        return value

    async def write(self, register, value, strobes=0xF, aw=0, w=0, b=0):
        for wire, level in (("awaddr", 4 * register), ("wdata", value), ("wstrb", strobes)):
            self.context.set(getattr(self.bus, wire), level)
        await self._offer(aw=aw, w=w)
        return await self._take("b", self.bus.bresp, b)

    async def read(self, register, r=0):
        self.context.set(self.bus.araddr, 4 * register)
        await self._offer(ar=0)
        return await self._take("r", self.bus.rdata, r)


def test_address_and_data_may_come_in_any_order_and_responses_may_wait():
    async def bench(manager):
        for value, delays in enumerate(({}, {"aw": 5}, {"w": 5}, {"b": 9}), 600):
            assert await manager.write(Register.UDP_SIZE, value, **delays) == 0
            assert await manager.read(Register.UDP_SIZE, r=value % 4) == value
        assert await manager.write(Register.UDP_SIZE, 1, strobes=0b0011) == 0b10  # SLVERR
        assert await manager.read(Register.UDP_SIZE) == 603

    simulate(bench)


@pytest.mark.parametrize("delay", [0, 3])
def test_a_reader_is_not_starved_by_a_writer(delay):
    async def writer(manager):
        for value in range(1, 21):
            await manager.write(Register.UDP_SIZE, value, b=delay)

    async def reader(manager):
        assert [await manager.read(Register.UDP_SIZE, r=delay) for _ in range(5)] == [1, 2, 3, 4, 5]

    simulate(writer, reader)


def test_a_reset_stops_the_answers_but_keeps_the_live_bank():
    async def bench(manager):
        for register in (Register.CONTROL, Register.LIVE):
            await manager.write(register, 1)
        assert await manager.read(Register.CONTROL) == 1
        for level in (1, 0):
            manager.context.set(manager.domain.rst, level)
            await manager.context.tick()
        assert [await manager.read(each) for each in (Register.CONTROL, Register.LIVE)] == [0, 1]

    simulate(bench)
