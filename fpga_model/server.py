"""Asking a running server for its zones, and for what its replies' OPT records hold."""

import base64
import re
import secrets
import socket
import struct
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.query
import dns.rcode
import dns.rdatatype
import dns.tsig

from hairpin.compiler.text.problems import ZoneError
from hairpin.compiler.text.zonefile import parse_zone
from hairpin.compiler.zone.zone import Zone

from .errors import FpgaError
from .settings import Address

_PATIENCE, _LONGEST_TRANSFER = 3, 300  # seconds
_FAILURES = (OSError, EOFError, ValueError, dns.exception.DNSException)
_MASK = (1 << 64) - 1


class Status(NamedTuple):
    serial: int
    udp_size: int
    nsid: bytes
    cookie: bytes | None  # as returned to `client`
    client: Address

    def signed_with(self, secret: bytes) -> bool:
        """RFC 9018 section 4.4."""
        cookie = self.cookie or b""
        return cookie[16:] == _siphash(secret, cookie[:16] + self.client.packed)


@dataclass(frozen=True)
class Server:
    address: Address
    port: int
    key: dns.tsig.Key | None = None

    def status(self, origin: dns.name.Name) -> Status:
        asked = [(dns.edns.NSID, b""), (dns.edns.COOKIE, secrets.token_bytes(8))]
        options: list[dns.edns.Option] = [dns.edns.GenericOption(*option) for option in asked]
        query = dns.message.make_query(origin, dns.rdatatype.SOA, options=options, flags=0)
        family = socket.AF_INET if self.address.version == 4 else socket.AF_INET6
        try:
            # Over TCP, where no rate limit applies and the hardware itself cannot answer.
            with socket.socket(family) as stream:
                stream.settimeout(_PATIENCE)
                stream.connect((str(self.address), self.port))
                stream.setblocking(False)
                client = ip_address(stream.getsockname()[0])
                reply = dns.query.tcp(query, str(self.address), _PATIENCE, sock=stream)
        except _FAILURES as error:
            raise self._failure("ask for the SOA of", origin, error) from None
        soa = [r for r in reply.answer if (r.name, r.rdtype) == (origin, dns.rdatatype.SOA)]
        if not (soa and reply.flags & dns.flags.AA):
            code = dns.rcode.to_text(reply.rcode())
            raise FpgaError(f"{self.address} does not serve {origin}: it says {code}, with no SOA")
        found = {option.otype: option.to_wire() for option in reply.options}
        nsid, cookie = found.get(dns.edns.NSID) or b"", found.get(dns.edns.COOKIE)
        return Status(soa[0][0].serial, reply.payload, nsid, cookie, client)

    def transfer(self, origin: dns.name.Name) -> tuple[int, Zone]:
        """The zone, and its serial."""
        messages = dns.query.xfr(
            *(str(self.address), origin),
            port=self.port,
            timeout=_PATIENCE,
            lifetime=_LONGEST_TRANSFER,
            keyring={self.key.name: self.key} if self.key else None,
            keyname=self.key.name if self.key else None,
            relativize=False,
        )
        try:
            rrsets = [rrset for message in messages for rrset in message.answer][:-1]
            # The generic form (RFC 3597) keeps every byte, whatever the type.
            text = "".join(
                f"{rrset.name} {rrset.ttl} IN TYPE{int(rrset.rdtype)} {rdata.to_generic()}\n"
                for rrset in rrsets
                for rdata in rrset
            )
            return rrsets[0][0].serial, parse_zone(text, origin.to_digestable()).zone
        except (*_FAILURES, ZoneError) as error:
            raise self._failure("transfer", origin, error) from None

    def _failure(self, action: str, origin: dns.name.Name, error: Exception) -> FpgaError:
        cause = getattr(error, "strerror", None) or str(error) or "the connection closed"
        return FpgaError(f"cannot {action} {origin} from {self.address} port {self.port}: {cause}")


def read_key(path: Path) -> dns.tsig.Key:
    """From a file such as `nsupdate -k` takes."""
    text = path.read_text(errors="replace")
    found = [
        re.search(rf'\b{word}\s+"?([^\s";{{]+)', text) for word in ("key", "algorithm", "secret")
    ]
    try:
        name, algorithm, secret = (match[1] for match in found if match)
        key = dns.tsig.Key(name, base64.b64decode(secret, validate=True), algorithm)
        if key.algorithm not in dns.tsig.mac_sizes:
            raise ValueError
    except (ValueError, dns.exception.DNSException):
        form = 'key "NAME" { algorithm hmac-sha256; secret "BASE64"; };'
        raise FpgaError(f"{path}: not a TSIG key of the form {form}") from None
    return key


def read_secret(path: Path) -> bytes:
    """From the server's `cookie-secret` file, or any other that ends with the 32 digits."""
    if not (
        found := re.search(r"(?:^|\s)([0-9a-fA-F]{32})\s*\Z", path.read_text(errors="replace"))
    ):
        raise FpgaError(f"{path}: it does not end with a cookie secret of 32 hexadecimal digits")
    return bytes.fromhex(found[1])


def _siphash(key: bytes, data: bytes) -> bytes:
    start = struct.unpack(">4Q", b"somepseudorandomlygeneratedbytes")
    state: list[int] = [
        word ^ half for word, half in zip(start, struct.unpack("<2Q", key) * 2, strict=True)
    ]

    def rotated(word: int, bits: int) -> int:
        return (word << bits | word >> 64 - bits) & _MASK

    def rounds(count: int) -> None:
        for left, right in ((13, 16), (17, 21)) * count:
            a, b, c, d = state
            a, c = a + b & _MASK, c + d & _MASK
            state[:] = c, rotated(b, left) ^ a, rotated(a, 32), rotated(d, right) ^ c

    for (word,) in struct.iter_unpack("<Q", data + bytes(~len(data) % 8) + bytes([len(data)])):
        state[3] ^= word
        rounds(2)
        state[0] ^= word
    state[2] ^= 0xFF
    rounds(4)
    return (state[0] ^ state[1] ^ state[2] ^ state[3]).to_bytes(8, "little")
