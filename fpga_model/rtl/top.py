"""The whole design, with AXI-Stream ports."""

from typing import Any

from amaranth import Cat, Module, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out, connect

from ..formats import COUNTERS, DROPS, READS, STAGES, Verdict
from ..geometry import Geometry
from .axi_lite import AXI_LITE, AxiLite
from .dispatcher import Dispatcher
from .encapsulator import Encapsulator
from .lanes import gate
from .lookup import Lookup
from .parser import Parser
from .registers import BUS, Registers
from .signer import Signer
from .store import ResponseStore

_AXI_NAMES = {"tdata": "data", "tkeep": "keep", "tlast": "last", "tuser": "error"}


def ports(geometry: Geometry) -> dict[str, wiring.Member]:
    """`rx` and `tx` face the MAC; `to_host` and `from_host` face the host's network card."""
    sizes = {"tvalid": 1, "tlast": 1, "tuser": 1, "tkeep": geometry.lanes, "tdata": geometry.width}
    members: dict[str, wiring.Member] = {}
    for name, flow in (("rx", In), ("from_host", In), ("tx", Out), ("to_host", Out)):
        members |= {f"{name}_{wire}": flow(size) for wire, size in sizes.items()}
        members[f"{name}_tready"] = flow.flip()(1)
    prefix, bus = ("s_axil", AXI_LITE) if geometry.axi_lite else ("reg", BUS)
    return members | {f"{prefix}_{name}": member for name, member in bus.items()}


def _kept_waiting(m: Module, source: Any, cycles: int) -> Value:
    """For a stream whose every item takes so many cycles to be accepted."""
    offered = Signal(cycles)
    m.d.sync += offered.eq(gate(source.valid & ~source.ready, Cat(1, offered)))
    return offered[-1] & ~source.ready


class Hairpin(wiring.Component):
    """No output depends on an input in the same cycle."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._parser, self._lookup = Parser(geometry), Lookup(geometry)
        self._store, self._registers = ResponseStore(geometry), Registers(geometry)
        parts = self._parser, self._lookup, self._store, self._registers
        self.tables = {table: memory for part in parts for table, memory in part.tables.items()}
        super().__init__(ports(geometry))

    def elaborate(self, platform: Any) -> Module:
        m, g = Module(), self._geometry
        m.submodules.parser = parser = self._parser
        m.submodules.lookup = lookup = self._lookup
        m.submodules.store = store = self._store
        m.submodules.encapsulator = encapsulator = Encapsulator(g)
        m.submodules.dispatcher = dispatcher = Dispatcher(g)
        m.submodules.registers = registers = self._registers
        m.submodules.signer = signer = Signer(g)

        connect(m, parser.key_words, lookup.key_words)
        connect(m, parser.key_words, store.key_words)
        connect(m, registers.settings, parser.settings)
        connect(m, parser.cookie_requests, signer.requests)
        connect(m, signer.verdicts, store.cookie_verdicts)
        connect(m, signer.cookies, encapsulator.cookies)
        connect(m, parser.keys, lookup.keys)
        connect(m, parser.envelopes, store.envelopes)
        connect(m, parser.frames, encapsulator.frames)
        connect(m, lookup.matches, store.matches)
        connect(m, lookup.searches, store.searches)
        connect(m, store.replies, encapsulator.replies)
        connect(m, store.bodies, encapsulator.bodies)
        connect(m, encapsulator.answers, dispatcher.answers)
        connect(m, registers.writes, parser.writes, lookup.writes, store.writes)

        self._expose(m, "rx", parser.rx)
        self._expose(m, "from_host", dispatcher.from_host)
        self._expose(m, "tx", dispatcher.tx)
        self._expose(m, "to_host", encapsulator.to_host)
        self._expose_registers(m)
        settings = registers.settings
        m.d.comb += [
            signer.secret.eq(settings.secret),
            signer.now.eq(settings.now),
            store.nsid_sum.eq(settings.nsid.sum),
            encapsulator.nsid.eq(settings.nsid),
            store.partial.eq(settings.control.partial),
            store.udp_size.eq(settings.udp_size),
            encapsulator.udp_size.eq(settings.udp_size),
            registers.write_waiting.eq(lookup.write_waiting),
            registers.entered.eq(parser.entered),
            registers.abandoned.eq(parser.abandoned),
            registers.left.eq(store.left),
        ]

        host = dispatcher.from_host
        stalls = (
            parser.rx.valid & ~parser.rx.ready,
            _kept_waiting(m, lookup.keys, 1),
            _kept_waiting(m, store.matches, 2),
            _kept_waiting(m, encapsulator.replies, 1),
            dispatcher.answers.valid & ~dispatcher.answers.ready,
        )
        events = {
            "received": parser.received,
            "searches": store.searching,
            "cookies": store.signed,
            **{kind.name.lower(): bit for kind, bit in zip(Verdict, store.verdicts, strict=True)},
            **dict(zip(DROPS, parser.drops, strict=True)),
            "from_host": host.valid & host.ready & host.p.last,
            **{name: getattr(lookup, name) for name in READS},
            **{f"stall_{n}": stall for n, stall in zip(STAGES, stalls, strict=True)},
        }
        m.d.comb += [registers.events[i].eq(events[name]) for i, name in enumerate(COUNTERS)]
        return m

    def _expose_registers(self, m: Module) -> None:
        if not self._geometry.axi_lite:
            for name in BUS:
                self._wire(m, f"reg_{name}", getattr(self._registers, name))
            return
        m.submodules.axi_lite = bridge = AxiLite(self._registers)
        for name in AXI_LITE:
            self._wire(m, f"s_axil_{name}", getattr(bridge, name))

    def _expose(self, m: Module, prefix: str, stream: Any) -> None:
        self._wire(m, f"{prefix}_tvalid", stream.valid)
        self._wire(m, f"{prefix}_tready", stream.ready)
        for wire, field in _AXI_NAMES.items():
            self._wire(m, f"{prefix}_{wire}", stream.p[field])

    def _wire(self, m: Module, name: str, inner: Value) -> None:
        port = getattr(self, name)
        m.d.comb += inner.eq(port) if self.signature.members[name].flow == In else port.eq(inner)
