"""A running server, followed through the driver into the exported Verilog, under traffic."""

from collections import Counter
from dataclasses import replace
from ipaddress import ip_address
from itertools import cycle

import dns.name

from hairpin.compiler.text.zonefile import parse_zone
from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model import server
from hairpin.fpga_model.devices import simulated
from hairpin.fpga_model.driver import Driver
from hairpin.fpga_model.follower import Follower
from hairpin.fpga_model.peers import Pace
from hairpin.fpga_model.tables import Tables
from hairpin.fpga_model.workload import frame, query
from support.fpga_frames import NOW, SETTINGS, V4, message_of
from support.fpga_reference import check_envelope, reference
from support.fpga_zones import CHANGING_NAMES, changing_text, nsec_text
from support.server import Server

_ORIGINS = ("example.org.", "signed.")
_NAMES = (*(f"{name}.example.org" for name in CHANGING_NAMES), "c.signed", "x.f.signed")
_OPTIONS = ((), (), ((10, b"12345678"),), ((3, b""), (8, b"\0\1\0\0")))
_ASKED = [
    frame(query(from_text(name), 16, number, 1232, True, _OPTIONS[number % 4]), V4)
    for number, name in enumerate(_NAMES)
]


def configuration(origins):
    text = f'[server]\nnsid = "{SETTINGS.nsid.decode()}"\n'
    text += f'[cookies]\nsecret = "{SETTINGS.cookie_secret.hex()}"\n'
    text += '[[key]]\nname = "card"\nsecret = "c2l4dGVlbiBieXRlIGtleQ=="\n'
    zone = '[[zone]]\norigin = "{0}"\nfile = "{0}zone"\nallow_transfer = ["card"]\n'
    return text + "".join(map(zone.format, origins))


def key_file(folder):
    path = folder / "card.key"
    path.write_text(
        'key "card" {\n\talgorithm hmac-sha256;\n\tsecret "c2l4dGVlbiBieXRlIGtleQ==";\n};\n'
    )
    return path


def _texts(serial):
    """The signed zone changes with every tenth version."""
    era = serial // 10 + 1
    labels = [label for bit, label in enumerate("abdeg") if era >> bit & 1]
    return changing_text(serial), nsec_text(labels, "signed.", era)


class _Busy:
    """A device that has a query on its way during every access."""

    def __init__(self, device):
        self._device, self._asked = device, cycle(_ASKED)

    def __getattr__(self, name):
        if self._device.rx.done:
            self._device.send([next(self._asked), next(self._asked)])
        return getattr(self._device, name)


def follow_updates(folder, geometry, count):
    """Answers must be XDP's for the old version, until the first for the new. Returns a tally."""

    def write(serial):
        for origin, text in zip(_ORIGINS, _texts(serial), strict=True):
            (folder / f"{origin}zone").write_text(text)
        return [parse_zone(text).zone for text in _texts(serial)]

    tally, pace = Counter(), Pace(pause=0.02, longest_pause=20)
    with (
        reference(write(1)) as expected,
        Server(folder, config=configuration(_ORIGINS)) as primary,
        simulated(Tables.blank(geometry), pace) as device,
    ):
        settings = replace(SETTINGS, nsid=None, udp_size=512)  # the server is asked for these
        source = server.Server(
            ip_address(primary.address), primary.port, server.read_key(key_file(folder))
        )
        driver = Driver(_Busy(device), geometry, settings, clock=lambda: NOW)
        origins, log = list(map(dns.name.from_text, _ORIGINS)), []
        follower = Follower(driver, source, origins, lambda: settings, log.append)
        assert follower.poll(), log
        device.settle()
        new = {each: expected.message(each) for each in _ASKED}
        for serial in range(2, count + 2):
            for port in (device.rx, device.tx, device.to_host):
                port.passed.clear()
            expected.show(write(serial))
            old, new = new, {each: expected.message(each) for each in _ASKED}
            primary.client.reload()
            assert follower.poll(), log
            device.send(_ASKED)
            device.settle()
            flipped = False
            for number, (asked, reply) in enumerate(
                zip(device.rx.passed, device.tx.passed, strict=True)
            ):
                message = message_of(reply.frame)
                flipped |= message != old[asked.frame] or number >= len(device.rx.passed) - len(
                    _ASKED
                )
                assert message == (new if flipped else old)[asked.frame], (
                    serial,
                    asked.frame.hex(),
                )
                check_envelope(asked.frame, reply.frame)
                tally["answers after a flip" if flipped else "answers during an update"] += 1
            tally["updates"] += 1
    return tally
