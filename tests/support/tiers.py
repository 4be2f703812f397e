"""Asking every tier the same query, and holding them to one reply."""

import ctypes
import mmap
import os
from contextlib import ExitStack
from dataclasses import replace
from ipaddress import ip_address
from typing import NamedTuple

import dns.message

from hairpin.bpf import abi
from hairpin.bpf.path import NativePath
from hairpin.bpf.settings import Listener, PathSettings, write_settings
from hairpin.compiler.store.image import compile_image
from hairpin.compiler.store.layout import CHUNK, Outcome
from hairpin.compiler.text.zonefile import parse_zone
from hairpin.compiler.zone.name import from_text
from hairpin.control.kernel.libbpf import TcVerdict, XdpVerdict
from hairpin.control.kernel.programs import Maps, Programs
from hairpin.control.userspace.responder import respond
from support import frames

SECRET = bytes(range(16))
SETTINGS = PathSettings(nsid=b"site-1", identity=b"ns1.test", cookie_secrets=(SECRET,))
VERDICTS = {
    "xdp": (XdpVerdict.TX, XdpVerdict.PASS, XdpVerdict.DROP),
    "tc": (TcVerdict.REDIRECT, TcVerdict.UNSPEC, TcVerdict.SHOT),
}


class Reply(NamedTuple):
    outcome: Outcome  # of the packet path
    wire: bytes | None  # from Python, if the packet path passed

    @property
    def message(self):
        return dns.message.from_wire(self.wire, one_rr_per_rrset=True)

    @property
    def from_kernel(self):
        return self.outcome < Outcome.DROP_RATE_LIMITED


def zones_of(*texts):
    """Each text names its origin, or is an (origin, text) pair."""
    pairs = [(None, text) if isinstance(text, str) else text for text in texts]
    return [parse_zone(text, origin and from_text(origin)).zone for origin, text in pairs]


def patch(image, zones):
    """Have the image serve exactly these zones, with no rebuild."""
    image.stage(image.patch(dict.fromkeys(image.zones) | {zone.origin: zone for zone in zones}))
    image.flip()


def make_query(name, rdtype="A", size=1232, dnssec=False, **options):
    query = dns.message.make_query(name, rdtype, flags=0, id=0x1234, **options)
    if size:
        query.use_edns(0, payload=size, options=options.get("options"))
        query.want_dnssec(dnssec)
    return query.to_wire()


def lines(section):
    """Records as sorted text, with case folded where the DNS ignores it."""
    return sorted(
        f"{rrset.name.canonicalize()} {rrset.ttl} {rrset.rdtype.to_text(rrset.rdtype)} "
        + dns.rdata.from_wire(rrset.rdclass, rrset.rdtype, data, 0, len(data)).to_text()
        for rrset in section
        for data in (rdata.to_digestable() for rdata in rrset)
    )


def content(message):
    sections = (message.answer, message.authority, message.additional)
    return message.rcode(), int(message.flags), *map(lines, sections)


class Tiers(ExitStack):
    """The native build always; as root, the two real programs in the real kernel as well."""

    def __init__(self, chunks=32):
        super().__init__()
        self.programs = {}
        if os.geteuid() == 0:
            self.maps = self.enter_context(Maps())
            store = self.enter_context(self.maps.new_store(chunks * CHUNK))
            self.store, self.shared = store.mmap(), self.maps.shared
            programs = self.enter_context(Programs(self.maps, store))
            self.programs = {"xdp": programs.xdp, "tc": programs.tc}
        else:
            self.store = mmap.mmap(-1, chunks * CHUNK)
            self.shared = mmap.mmap(-1, ctypes.sizeof(abi.Shared))
        self.native = NativePath(self.store, self.shared)
        self.configure()

    def configure(self, limit=1400, **changes):
        listeners = tuple(Listener(ip_address(each), 53, limit) for each in frames.SERVER.values())
        self.settings = replace(
            SETTINGS, **{"listeners": listeners, "entrances": frames.ENTRANCES, **changes}
        )
        self.limit = min(limit, self.settings.udp_size)
        write_settings(self.shared, self.settings)

    def show(self, image):
        self.image = image
        self.store[: image.used] = image.memory[: image.used]

    def serve(self, *texts):
        self.show(compile_image(zones_of(*texts)))

    def resolve(self, query, tcp=False, client=frames.CLIENT[4]):
        """From the resolver alone."""
        limit = None if tcp else self.limit
        return respond(self.image.zones, self.settings, query, ip_address(client), limit)[1]

    def userspace(self, query, tcp=False, client=frames.CLIENT[4]):
        outcome, wire = self.native.answer(query, ip_address(client), None if tcp else self.limit)
        if outcome >= Outcome.PASS_OTHER_TRAFFIC:
            wire = self.resolve(query, tcp, client)
        return Reply(outcome, wire)

    def run(self, tier, frame):
        """The outcome whose counter moved, and the frame that came out."""
        before = self.maps.counters()[tier].outcomes[:]
        run = self.programs[tier].run(frame)
        moved = [b - a for a, b in zip(before, self.maps.counters()[tier].outcomes, strict=True)]
        assert sum(moved) == 1
        outcome = Outcome(moved.index(1))
        sent, passed, dropped = VERDICTS[tier]
        if outcome >= Outcome.PASS_OTHER_TRAFFIC:
            assert (run.verdict, run.frame) == (passed, frame)
        else:
            assert run.verdict == (sent if outcome < Outcome.DROP_RATE_LIMITED else dropped)
        return outcome, run.frame

    def ask(self, query, family=4, tags=0):
        """Through scapy's frames, with the counters checked."""
        reply = self.userspace(query, client=frames.CLIENT[family])
        for tier in self.programs:
            outcome, frame = self.run(tier, frames.query_frame(query, family, tags))
            assert outcome == reply.outcome
            if reply.from_kernel:
                assert frame == frames.reply_frame(reply.wire, family, tags)
        return reply

    def ask_quickly(self, query):
        reply = self.userspace(query)
        frame = frames.quick_frame(query)
        for tier, program in self.programs.items():
            run = program.run(frame)
            sent, passed, _ = VERDICTS[tier]
            if reply.from_kernel:
                assert (run.verdict, frames.quick_payload(run.frame)) == (sent, reply.wire)
            else:
                assert (run.verdict, run.frame) == (passed, frame)
        return reply
