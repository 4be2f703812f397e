"""Traced queries, as a line of text, a JSON object or a pcap record."""

import ctypes
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from io import BufferedReader
from pathlib import Path

import dns.exception
import dns.name
import dns.rcode
import dns.rdatatype

from hairpin.bpf import abi
from hairpin.compiler.checksum import checksum

from . import counts
from .client import ServerError, read_result, request
from .config.model import Endpoint
from .userspace.loops import from_words

_PCAP_NANOSECONDS, _LINKTYPE_RAW, _UDP = 0xA1B23C4D, 101, 17
PCAP_HEADER = struct.pack("<IHHiIII", _PCAP_NANOSECONDS, 2, 4, 0, 0, 65535, _LINKTYPE_RAW)


@dataclass(frozen=True)
class Sample:
    event: abi.TraceEvent

    @property
    def _query(self) -> bytes:
        return bytes(self.event.query)[: self.event.length]

    def _question(self) -> tuple[str | None, str | None]:
        """dnspython escapes whatever in a name could upset a terminal."""
        query = self._query
        try:
            name, used = dns.name.from_wire(query, 12)
            (rtype,) = struct.unpack_from("!H", query, 12 + used)
        except (dns.exception.DNSException, struct.error):
            return None, None
        if query[4:6] == b"\0\0":
            return None, None
        return name.to_text(), dns.rdatatype.to_text(rtype)

    @cached_property
    def fields(self) -> dict[str, str | int | None]:
        event = self.event
        outcome = counts.OUTCOME_NAMES[event.outcome]
        replied = counts.is_reply(outcome)
        name, rtype = self._question()
        moment = datetime.fromtimestamp(event.time / 1e9, UTC)
        return {
            "time": moment.isoformat(timespec="microseconds"),
            "tier": counts.TIERS[event.tier],
            "transport": "tcp" if event.stream else "udp",
            "client": str(Endpoint(from_words(event.client), event.client_port)),
            "server": str(Endpoint(from_words(event.server), event.server_port)),
            "name": name,
            "type": rtype,
            "outcome": outcome,
            "rcode": dns.rcode.Rcode.to_text(event.rcode) if replied else None,
            "query_bytes": event.length,
            "reply_bytes": event.reply_length if replied else None,
        }

    def to_text(self) -> str:
        moment = datetime.fromtimestamp(self.event.time / 1e9).strftime("%H:%M:%S.%f")[:-3]
        line = "{tier:<9} {transport} {client} > {server}".format_map(self.fields)
        question = "{name} {type}".format_map(self.fields) if self.fields["name"] else "?"
        reply = " {rcode} {reply_bytes} B".format_map(self.fields) if self.fields["rcode"] else ""
        return f"{moment} {line} {question} {self.fields['outcome']}{reply}"

    def to_pcap(self) -> bytes:
        """The trace keeps no headers, so IP and UDP are made up, for a query over TCP too."""
        event, query = self.event, self._query
        ends = from_words(event.client).packed + from_words(event.server).packed
        length = min(8 + event.length, 0xFFFF - 20)
        udp = struct.pack("!HHH", event.client_port, event.server_port, length)
        udp += checksum(ends + struct.pack("!HH", _UDP, length) + udp + query)
        if len(ends) == 8:
            ip = struct.pack("!BBHIBB", 0x45, 0, 20 + length, 0, 64, _UDP)
            ip += checksum(ip + ends) + ends
        else:
            ip = struct.pack("!IHBB", 6 << 28, length, _UDP, 64) + ends
        packet = ip + udp + query
        sizes = len(packet), len(ip) + length
        return struct.pack("<IIII", *divmod(event.time, 10**9), *sizes) + packet


@contextmanager
def tracing(state_dir: Path, every: int) -> Iterator[Iterator[Sample]]:
    """The server samples one query in `every` for as long as this is open."""
    with request(state_dir, "trace", patience=None, every=every) as stream:
        read_result(stream)
        yield _samples(stream)


def _samples(stream: BufferedReader) -> Iterator[Sample]:
    size = ctypes.sizeof(abi.TraceEvent)
    while len(data := stream.read(size)) == size:
        yield Sample(abi.TraceEvent.from_buffer_copy(data))
    raise ServerError("the server has stopped")
