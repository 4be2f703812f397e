"""A primary that plays back transfers made beforehand, so it costs every secondary the same."""

import socket
import struct
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from socketserver import BaseRequestHandler, StreamRequestHandler, ThreadingTCPServer, UDPServer

from dns.rcode import Rcode
from dns.rdatatype import RdataType as Type

from hairpin.compiler.text.zonefile import parse_zone
from hairpin.compiler.zone.name import Name, from_text
from hairpin.control.lab.network import Lab

_MESSAGE_BYTES = 16_000
_SO_RCVBUFFORCE = 33
_TO_QUESTION = b"\xc0\x0c"
_NOTIFY, _REPLY = 0x2400, 0x8400  # both with AA

_Body = tuple[int, bytes]  # a message's records: their number and their bytes


@dataclass(frozen=True)
class Records:
    """In wire form, with the origin in each owner replaced by a pointer to the question."""

    origin: Name
    soa: bytes
    others: Sequence[bytes]

    @property
    def serial(self) -> int:
        return int.from_bytes(self.soa[-20:-16])


def records_of(text: str) -> Records:
    zone = parse_zone(text).zone
    soa, others = b"", []
    for name, rrset in zone.rrsets():
        start = name[: -len(zone.origin)] + _TO_QUESTION
        start += struct.pack("!HHI", rrset.rtype, 1, rrset.ttl)
        found = [start + len(rdata).to_bytes(2) + rdata for rdata in rrset.rdatas]
        if rrset.rtype == Type.SOA:
            (soa,) = found
        else:
            others += found
    return Records(zone.origin, soa, others)


def _bodies(records: Iterable[bytes]) -> list[_Body]:
    groups: list[list[bytes]] = [[]]
    size = 0
    for record in records:
        if size > _MESSAGE_BYTES:
            groups.append([])
            size = 0
        groups[-1].append(record)
        size += len(record)
    return [(len(group), b"".join(group)) for group in groups]


@dataclass(frozen=True)
class Transfer:
    """A whole zone, or the step to one version from the one before."""

    origin: Name
    serial: int
    soa: bytes
    bodies: Sequence[_Body]
    growth: int  # in the number of records


def whole(records: Records) -> Transfer:
    bodies = _bodies([records.soa, *records.others, records.soa])
    return Transfer(records.origin, records.serial, records.soa, bodies, len(records.others) + 1)


def step(old: Records, new: Records) -> Transfer:
    """RFC 1995 section 4. The two need hold only the part of the zone that changes."""
    before, after = set(old.others), set(new.others)
    removed = [record for record in old.others if record not in after]
    added = [record for record in new.others if record not in before]
    bodies = _bodies([new.soa, old.soa, *removed, new.soa, *added, new.soa])
    return Transfer(new.origin, new.serial, new.soa, bodies, len(added) - len(removed))


class Primary:
    """Serves each zone's latest transfer. A step is only for a secondary one serial behind."""

    def __init__(self, zones: Iterable[Transfer]) -> None:
        self._first = {zone.origin: zone for zone in zones}
        self._latest = dict(self._first)

    def publish(self, transfer: Transfer) -> None:
        self._latest[transfer.origin] = transfer

    def replies(self, query: bytes, tcp: bool) -> Iterator[bytes]:
        end = 12
        while query[end]:
            end += query[end] + 1
        origin, asked = query[12 : end + 1].lower(), query[12 : end + 5]
        rtype, latest = int.from_bytes(asked[-4:-2]), self._latest.get(origin)
        bodies: Sequence[_Body] = ()
        if latest:
            held = _serial_held(query, end + 5) if rtype == Type.IXFR else None
            if rtype == Type.SOA or not tcp or held == latest.serial:
                bodies = [(1, latest.soa)]
            elif latest is self._first[origin] or held == latest.serial - 1:
                bodies = latest.bodies
        flags = _REPLY if bodies else _REPLY | Rcode.REFUSED
        for count, body in bodies or [(0, b"")]:
            yield query[:2] + struct.pack("!5H", flags, 1, count, 0, 0) + asked + body

    @contextmanager
    def serving(self, lab: Lab) -> Iterator[None]:
        """On the client's end."""
        replies = self.replies

        class Datagram(BaseRequestHandler):
            def handle(self) -> None:
                query, listener = self.request
                for reply in replies(query, tcp=False):
                    listener.sendto(reply, self.client_address)

        class Stream(StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self) -> None:
                with suppress(OSError):
                    while query := self.rfile.read(int.from_bytes(self.rfile.read(2))):
                        for reply in replies(query, tcp=True):
                            self.wfile.write(len(reply).to_bytes(2) + reply)

        class Listener(ThreadingTCPServer):
            daemon_threads = True
            request_queue_size = 4096

        with ExitStack() as stack:
            address = (str(lab.client.ipv4), 53)
            with lab.client.entered():
                udp = stack.enter_context(UDPServer(address, Datagram))
                tcp = stack.enter_context(Listener(address, Stream))
            udp.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 23)
            for server in (udp, tcp):
                threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
                stack.callback(server.shutdown)
            yield


def _serial_held(query: bytes, at: int) -> int:
    """From the SOA that an IXFR query has after its question."""
    while 0 < query[at] < 0xC0:
        at += query[at] + 1
    at += (2 if query[at] else 1) + 8
    end = at + 2 + int.from_bytes(query[at : at + 2])
    return int.from_bytes(query[end - 20 : end - 16])


def notify(lab: Lab, origin: str) -> None:
    message = struct.pack("!6H", 1, _NOTIFY, 1, 0, 0, 0) + from_text(origin)
    with lab.client.open_socket() as sender:
        sender.sendto(message + struct.pack("!HH", Type.SOA, 1), (str(lab.server.ipv4), 53))
