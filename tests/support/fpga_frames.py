"""Random frames for the FPGA: plain queries, and each way of not quite being one."""

import random
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from hairpin.bpf.path import renew_cookie
from hairpin.compiler.checksum import checksum
from hairpin.compiler.zone.name import labels, suffixes
from hairpin.fpga_model.peers import Damaged
from hairpin.fpga_model.settings import Entrance, Settings
from hairpin.fpga_model.workload import frame, query

V4, V6 = ip_address("192.0.2.53"), ip_address("2001:db8::53")
MAC, NOW = bytes.fromhex("020000000001"), 1_800_000_000
SETTINGS = Settings(
    ((V4, 53), (V6, 5353)),
    entrances=(Entrance(MAC), Entrance(MAC, 7), Entrance(MAC, 0xABC)),
    barred=tuple(map(ip_network, ("192.0.2.255", "10.0.0.0/8", "2001:db8::1"))),
    cookie_secret=bytes(range(16)),
    nsid=b"ns1.example.org",
)
_TYPES = (1, 1, 2, 5, 6, 15, 16, 28, 33, 43, 46, 47, 48, 255, 0, 200, 65280)
_SIZES = (None, None, 0, 511, 512, 513, 600, 1232, 1232, 1400, 4096, 65535)


class Sample(NamedTuple):
    frame: bytes
    plain: bool  # hardware must answer it, if its answer is of a kind that hardware gives


def ip_start(data):
    return 18 if data[12:14] == b"\x81\x00" else 14


def udp_start(data):
    ip = ip_start(data)
    return ip + (20 if data[ip] >> 4 == 4 else 40)


def message_of(data):
    udp = udp_start(data)
    return data[udp + 8 : udp + int.from_bytes(data[udp + 4 : udp + 6])]


def source_of(data):
    udp = udp_start(data)
    size = 4 if udp - ip_start(data) == 20 else 16
    return ip_address(bytes(data[udp - 2 * size : udp - size]))


def with_checksums(data):
    """The frame with both of its checksums mended."""
    data, ip, udp = bytearray(data), ip_start(data), udp_start(data)
    if udp - ip == 20:
        data[ip + 10 : ip + 12] = checksum(data[ip : ip + 10] + data[ip + 12 : udp])
    addresses = data[udp - (8 if udp - ip == 20 else 32) : udp]
    pseudo = addresses + b"\0\x11" + data[udp + 4 : udp + 6]
    data[udp + 6 : udp + 8] = checksum(pseudo + data[udp : udp + 6] + message_of(data))
    return bytes(data)


def from_source(data, source):
    udp, size = udp_start(data), len(source.packed)
    return with_checksums(data[: udp - 2 * size] + source.packed + data[udp - size :])


def server_cookie(client_part, client, age):
    return renew_cookie(client_part, client, [SETTINGS.cookie_secret], NOW - age)


class FrameMaker:
    def __init__(self, zones, seed):
        self._random = random.Random(seed)
        self._known = [(name, rrset.rtype) for zone in zones for name, rrset in zone.rrsets()]

    def samples(self, count):
        return [self.plain() if self._random.random() < 0.7 else self.odd() for _ in range(count)]

    def plain(self):
        client = self._client()
        return Sample(self._frame(self._query(self._options(client)), client), True)

    def odd(self):
        r = self._random
        data, message = bytearray(self.plain().frame), bytearray(self._query(self._options(V4)))
        match r.randrange(9):
            case 0:  # a runt, or cut anywhere
                return Sample(bytes(data[: r.randrange(1, len(data))]), False)
            case 1 | 2:
                at = r.randrange(r.choice((udp_start(data) + 20, len(data))))
                data[at] ^= 1 << r.randrange(8)
                if at >= ip_start(data) + 1 and r.random() < 0.6:
                    data = with_checksums(data)
            case 3:
                data[r.randrange(udp_start(data) + 20)] = r.choice((0, 127, 224, 255))
                data = with_checksums(data)
            case 4:
                message[r.randrange(12, len(message))] = r.choice((0, 1, 63, 64, 192, 252))
                data = self._frame(bytes(message))
            case 5:  # its lengths agree, but the message is too short or too long
                cut = bytes(message[: r.randrange(len(message))])
                data = self._frame(r.choice((cut, bytes(message) + r.randbytes(r.randint(1, 12)))))
            case 6:
                data = r.randbytes(r.choice((r.randint(1, 80), r.randint(60, 1514))))
            case 7:
                data = self._special(data)
            case 8:
                return Sample(Damaged(data[: r.choice((len(data), r.randint(1, 99)))]), False)
        return Sample(bytes(data), False)

    def _special(self, data):
        r, ip, udp = self._random, ip_start(data), udp_start(data)
        size = 4 if udp - ip == 20 else 16
        cookie = r.randbytes(r.choice((0, 7, 9, 15, 41, 72)))
        forged = server_cookie(r.randbytes(8), V4, 5)
        many = [(r.choice((3, 10, 12)), bytes(8))] * r.randint(4, 9)
        return r.choice(
            (
                *(self._frame(self._query([(10, each)])) for each in (cookie, forged)),
                self._frame(self._query(r.choice((many, [(12, bytes(r.randint(240, 600)))])))),
                self._frame(query((b"\x3f" + b"a" * 63) * 3 + b"\x3e" + b"a" * 62 + b"\0", 1, 1)),
                self._frame(query(r.choice(self._known)[0], r.choice((41, *range(249, 255))), 1)),
                data[:12] + b"\x88\xa8\0\1\x81\0\0\2" + data[ip - 2 :],
                data[: udp - 2 * size] + data[udp - size : udp] + data[udp - size :],
                data[: udp - 2 * size] + bytes(size - 1) + b"\1" + data[udp - size :],
                data[:udp] + bytes(2) + data[udp + 2 :],
                data + bytes(9018 - len(data)) if r.random() < 0.1 else data[:12] + b"\x08\x06",
            )
        )

    def _name(self):
        r = self._random
        name, rtype = r.choice(self._known)
        kind = r.random()
        if kind < 0.25:
            name = r.choice(list(suffixes(name))[:-1] or [name])
        elif kind < 0.3:
            name = b"\0"
        if r.random() < 0.35:
            for _ in range(r.choice((1, 1, 1, 2, 3, r.randint(1, 127)))):
                size = r.choice((1, 1, 2, r.randint(1, 12), r.randint(1, 63)))
                # Random bytes can look like lengths, and so like the start of a stored suffix.
                label = r.choice((r.randbytes(size), b"x" * size, name[:size]))
                if len(name) + len(label) < 255:
                    name = bytes([len(label)]) + label + name
        elif r.random() < 0.1 and (parts := labels(name)):
            at = r.randint(1, len(parts[0]))
            name = name[:at] + bytes([name[at] ^ r.choice((1, 0x20, 0x80))]) + name[at + 1 :]
        name = bytes(r.choice((byte, bytes([byte]).swapcase()[0])) for byte in name)
        return name, rtype if r.random() < 0.6 else r.choice(_TYPES)

    def _client(self):
        r = self._random
        if r.random() < 0.5:
            return ip_address(bytes([r.randint(128, 191)]) + r.randbytes(3))
        return ip_address(b"\x20\1" + r.randbytes(14))

    def _options(self, client):
        r = self._random
        age = r.choice((0, 1800, 1801, 3601, -300, -301, r.randint(-5000, 5000), r.getrandbits(30)))
        cookies = (
            r.randbytes(8),
            server_cookie(r.randbytes(8), client, age),
            r.randbytes(8) + b"\2" + r.randbytes(r.choice((15, r.randint(7, 31)))),
        )
        kinds = (
            *((10, cookie) for cookie in cookies),
            (8, b"\0\1\x18\0" + r.randbytes(3)),
            (3, b""),
            (r.choice((12, 14, 0x0A00, 0x010A)), r.randbytes(r.randint(0, 40))),
        )
        return r.choices(kinds, k=r.choice((0, 0, 0, 0, 1, 1, 2, 3)))

    def _query(self, options):
        r = self._random
        size = r.choice(_SIZES) if r.random() < 0.9 else r.randint(480, 1500)
        message = bytearray(
            query(*self._name(), r.getrandbits(16), size, r.random() < 0.5, options)
        )
        message[2:4] = (r.getrandbits(11) & r.getrandbits(11)).to_bytes(2)
        if size is not None:
            message[-3 - sum(4 + len(data) for _, data in options)] = r.choice(
                (0, r.getrandbits(8))
            )  # unknown EDNS flags
        return bytes(message)

    def _frame(self, message, client=None):
        r, client = self._random, client or self._client()
        vlan = r.choice((None, None, r.choice((7, 0xABC)) | r.getrandbits(4) << 12))
        listener = SETTINGS.listeners[client.version == 6]
        data = bytearray(frame(message, *listener, r.randint(38, 65535), vlan))
        ip, udp = ip_start(data), udp_start(data)
        data[6:12] = b"\2" + r.randbytes(5)
        if udp - ip == 20:
            data[ip + 1], data[ip + 6], data[ip + 8] = r.getrandbits(8), r.choice((0, 64)), 9
        else:
            data[ip + 1 : ip + 4] = r.randbytes(3)
        data = from_source(data, client)
        if udp - ip == 20 and r.random() < 0.1:
            data = data[: udp + 6] + bytes(2) + data[udp + 8 :]
        return data + r.randbytes(r.choice((0, 0, 0, r.randint(1, 70))))
