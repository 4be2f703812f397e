"""Random frames for the FPGA: plain queries, and each way of not quite being one."""

import random
import struct
from ipaddress import ip_address
from typing import NamedTuple

from hairpin.compiler.zone.name import labels, suffixes
from hairpin.fpga_model.driver import Settings
from hairpin.fpga_model.peers import Damaged
from hairpin.fpga_model.workload import checksum, frame, query

V4, V6 = ip_address("192.0.2.53"), ip_address("2001:db8::53")
SETTINGS = Settings(((V4, 53), (V6, 5353)))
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


class FrameMaker:
    def __init__(self, zones, seed):
        self._random = random.Random(seed)
        self._known = [(name, rrset.rtype) for zone in zones for name, rrset in zone.rrsets()]

    def samples(self, count):
        return [self.plain() if self._random.random() < 0.7 else self.odd() for _ in range(count)]

    def plain(self):
        return Sample(self._frame(self._query()), True)

    def odd(self):
        r = self._random
        data, message = bytearray(self.plain().frame), bytearray(self._query())
        match r.randrange(9):
            case 0:  # a runt, or cut anywhere
                return Sample(bytes(data[: r.randrange(1, len(data))]), False)
            case 1 | 2:
                data[r.randrange(udp_start(data) + 20)] ^= 1 << r.randrange(8)
            case 3:
                data[r.randrange(udp_start(data) + 20)] = r.choice((0, 127, 224, 255))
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
        cookie = query(b"\0", 2, 1, 1232)[:-2] + struct.pack("!3H", 12, 10, 8) + r.randbytes(8)
        return r.choice(
            (
                self._frame(cookie),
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

    def _query(self):
        r = self._random
        size = r.choice(_SIZES) if r.random() < 0.9 else r.randint(480, 1500)
        message = bytearray(query(*self._name(), r.getrandbits(16), size, r.random() < 0.5))
        message[2:4] = (r.getrandbits(11) & r.getrandbits(11)).to_bytes(2)
        if size is not None:
            message[-3] = r.choice((0, r.getrandbits(8)))  # unknown EDNS flags
        return bytes(message)

    def _frame(self, message):
        r = self._random
        vlan = r.choice((None, None, r.getrandbits(16)))
        data = bytearray(frame(message, *r.choice(SETTINGS.listeners), r.randint(1, 65535), vlan))
        ip, udp = ip_start(data), udp_start(data)
        data[6:12] = b"\2" + r.randbytes(5)
        # The UDP checksum is now stale, which a reply's must not inherit.
        if udp - ip == 20:
            data[ip + 1], data[ip + 6], data[ip + 8] = r.getrandbits(8), r.choice((0, 64)), 9
            data[ip + 10 : ip + 16] = bytes((0, 0, r.randint(128, 223))) + r.randbytes(3)
            data[ip + 10 : ip + 12] = checksum(data[ip:udp])
        else:
            data[ip + 1 : ip + 4], data[ip + 10 : ip + 24] = r.randbytes(3), r.randbytes(14)
        return bytes(data + r.randbytes(r.choice((0, 0, 0, r.randint(1, 70)))))
