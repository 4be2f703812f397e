"""Holding the FPGA's output to the XDP program's."""

import mmap
import os
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from ctypes import sizeof

import dns.edns
import dns.flags
import dns.message
import dns.rdatatype

from hairpin.bpf import abi
from hairpin.bpf.admission import Entrance, Tag
from hairpin.bpf.path import NativePath
from hairpin.bpf.settings import Listener, PathSettings, write_settings
from hairpin.compiler.store.image import compile_image
from hairpin.compiler.store.reading import MAX_BODY
from hairpin.compiler.zone.name import suffixes
from hairpin.fpga_model.bench import Traffic, simulate
from hairpin.fpga_model.geometry import Geometry
from hairpin.fpga_model.peers import Damaged, Pace
from hairpin.fpga_model.records import read_contents
from hairpin.fpga_model.simulators import Engine
from hairpin.fpga_model.sizing import grown
from hairpin.fpga_model.tables import Tables
from support.fpga_frames import NOW, SETTINGS, ip_start, message_of, source_of, udp_start

_XDP_TX = 3
_SECOND = 10**9


def contents_of(zones):
    return read_contents(compile_image(zones))


def tables_for(zones, **sizes):
    contents = contents_of(zones)
    return Tables.build(contents, grown(Geometry(**sizes), [contents], sizes))


def rough(frames, seed, **more):
    """Gaps and back-pressure on every port, in pauses both short and long."""
    pace = Pace(pause=0.01, longest_pause=60) if seed % 2 else Pace(pause=0.2, longest_pause=2)
    return Traffic(
        frames, rx=Pace(pause=0.05, longest_pause=3), tx=pace, host=pace, seed=seed, now=NOW, **more
    )


class Reference:
    """The program in the kernel if `xdp` is given, and otherwise the same C built natively."""

    def __init__(self, store, xdp, shared, settings):
        self._store, self._xdp, self._shared, self._settings = store, xdp, shared, settings
        self._native = NativePath(store, shared)

    def show(self, zones):
        """Answer from these zones from now on."""
        image = compile_image(zones)
        self._store[: image.used] = image.memory[: image.used]
        owners = {name for zone in zones for name, rrset in zone.rrsets() if not _hashed(rrset)}
        self._names = {suffix for name in owners for suffix in suffixes(name)}

    @property
    def in_kernel(self):
        return self._xdp is not None

    def message(self, frame):
        """The DNS message in the reply, or None for no reply. The time is NOW."""
        while True:
            start = time.monotonic_ns()
            abi.Shared.from_buffer(self._shared).clock_offset = NOW * _SECOND + _SECOND // 4 - start
            message = self._message(frame)
            if time.monotonic_ns() - start < _SECOND // 2:
                return message

    def _message(self, frame):
        if self._xdp:
            run = self._xdp.run(frame)
            return message_of(run.frame) if run.verdict == _XDP_TX else None
        client = source_of(frame)
        return self._native.answer(message_of(frame), client, self._settings.limit(client))[1]

    def excuse(self, frame):
        """Why hardware may leave this plain query to the host, judged by software's answer."""
        message = self.message(frame)
        if message is None:
            return "XDP passes it too"
        if len(frame) > 448:
            return "a long frame"
        reply = dns.message.from_wire(message)
        if {option.otype for option in reply.options} >= {dns.edns.NSID, dns.edns.EDE}:
            return "refused, with NSID"
        whole = self._native.answer(message_of(frame), source_of(frame), None)[1]
        if whole is None or len(whole) > MAX_BODY:
            return "too long for any datagram"
        reply = dns.message.from_wire(whole)
        kinds = {rrset.rdtype for rrset in reply.answer + reply.authority}
        missing = reply.question[0].name.to_digestable() not in self._names
        if missing and dns.rdatatype.DNAME in kinds:
            return "rewritten by a DNAME"
        if missing and dns.rdatatype.NSEC3 in kinds and reply.flags & dns.flags.AA:
            return "needs an NSEC3 hash"
        return None


def _hashed(rrset):
    return dns.rdatatype.NSEC3 in (rrset.rtype, rrset.covers)


@contextmanager
def reference(zones, settings=SETTINGS):
    image = compile_image(zones)
    path = PathSettings(
        tuple(Listener(*at, settings.limit(at[0])) for at in settings.listeners),
        # A test run's frames come in on loopback, whose index is 1.
        tuple(
            Entrance(1, mac, (Tag(vlan),) if vlan else (), 1) for mac, vlan in SETTINGS.entrances
        ),
        own=settings.barred,
        nsid=settings.nsid or b"",
        cookie_secrets=tuple(filter(None, [settings.cookie_secret])),
    )
    with ExitStack() as stack:
        xdp, shared = None, mmap.mmap(-1, sizeof(abi.Shared))
        memory = mmap.mmap(-1, image.capacity)
        if os.geteuid() == 0:
            from hairpin.control.kernel.programs import Maps, Programs

            maps = stack.enter_context(Maps())
            store = stack.enter_context(maps.new_store(image.capacity))
            memory, shared = store.mmap(), maps.shared
            xdp = stack.enter_context(Programs(maps, store)).xdp
        write_settings(shared, path)
        program = Reference(memory, xdp, shared, settings)
        program.show(zones)
        yield program


def ones_complement_sum(data):
    total = sum(int.from_bytes(data[at : at + 2].ljust(2, b"\0")) for at in range(0, len(data), 2))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


def check_envelope(query, reply):
    """Every byte of the headers, against RFC 768, 791 and 8200."""
    ip, udp = ip_start(query), udp_start(query)
    size = 4 if udp - ip == 20 else 16
    source, destination = query[udp - 2 * size : udp - size], query[udp - size : udp]
    length = (len(reply) - udp).to_bytes(2)
    if size == 4:
        header = b"\x45\0" + (len(reply) - ip).to_bytes(2) + b"\0\0\x40\0\x40\x11"
        header += reply[ip + 10 : ip + 12]
        assert ones_complement_sum(reply[ip:udp]) == 0xFFFF
    else:
        header = b"\x60\0\0\0" + length + b"\x11\x40"
    link = query[6:12] + query[:6] + query[12:ip]
    ports = query[udp + 2 : udp + 4] + query[udp : udp + 2]
    assert reply[: udp + 6] == link + header + destination + source + ports + length
    assert reply[udp + 6 : udp + 8] != b"\0\0"
    assert ones_complement_sum(source + destination + b"\0\x11" + length + reply[udp:]) == 0xFFFF


def compare(tables, samples, expected, seed, engine=Engine.VERILATOR):
    """Send `samples` roughly and account for each one. Returns the run, and a tally of fates."""
    run = simulate(tables, SETTINGS, rough([sample.frame for sample in samples], seed), engine)
    wire, host = ([passage.frame for passage in reversed(port)] for port in (run.wire, run.host))
    tally, unexcused = Counter(), []
    for frame, plain in samples:
        if isinstance(frame, Damaged):
            tally["dropped for the MAC's error flag"] += 1
        elif host and host[-1] == frame:
            host.pop()
            excuse = expected.excuse(frame) if plain else "not a plain query"
            tally[f"to host: {excuse}"] += 1
            unexcused += [frame.hex()] * (excuse is None)
        else:
            reply = wire.pop()
            ours, theirs = message_of(reply), expected.message(frame)
            assert ours == theirs, (frame.hex(), ours.hex(), theirs and theirs.hex())
            check_envelope(frame, reply)
            tally["answered"] += 1
    assert not wire and not host
    assert tally["to host: None"] <= run.counters["host_collision"], unexcused[:3]
    assert run.underruns == 0
    assert run.counters["received"] == len(samples)
    assert run.counters["drop_error"] == tally["dropped for the MAC's error flag"]
    return run, tally
