"""The hardware answers no frame that the XDP program would pass on."""

from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model.bench import Traffic, simulate
from hairpin.fpga_model.workload import frame, query
from support.fpga_frames import SETTINGS, V4, V6, from_source, udp_start

pytestmark = pytest.mark.usefixtures("verilator")

WWW = query(from_text("www.example.org"), 1, 7)
FOUR, SIX = (frame(WWW, *listener) for listener in SETTINGS.listeners)


def with_udp_checksum(data, checksum):
    return data[: udp_start(data) + 6] + checksum + data[udp_start(data) + 8 :]


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 4]) + data[at:][1:]


PASSED = {
    **{f"another MAC {at}": flipped(FOUR, at) for at in range(6)},
    **{f"VLAN {vlan}": frame(WWW, V4, vlan=vlan) for vlan in (6, 0x807)},
    "a jumbo frame": FOUR + bytes(8900),
    "IP checksum": flipped(FOUR, 14 + 8),
    "UDP checksum": flipped(FOUR, 43),
    "UDP checksum over IPv6": flipped(SIX, 63),
    "UDP checksum of an option": flipped(
        frame(query(b"\0", 1, 7, 512, False, [(12, b"ab")]), V4), -1
    ),
    "no UDP checksum over IPv6": with_udp_checksum(SIX, bytes(2)),
    **{
        f"source {text}": from_source(SIX if ":" in text else FOUR, ip_address(text))
        for text in ("192.0.2.255", "10.9.8.7", str(V4), str(V6), "2001:db8::1", "255.255.255.255")
    },
    **{f"port {port}": frame(WWW, V4, client_port=port) for port in (0, 7, 11, 13, 17, 19, 37)},
}
ANSWERED = [
    frame(WWW, V4, vlan=0xE007),
    with_udp_checksum(FOUR, bytes(2)),
    from_source(FOUR, ip_address("192.0.2.254")),
    from_source(SIX, ip_address("2001:db8::2")),
    *(frame(WWW, V4, client_port=port) for port in (53, 64 + 7, 256 + 19)),
]


def test_each_kind_reaches_the_host_and_its_neighbours_are_answered(tables, expected):
    run = simulate(tables, SETTINGS, Traffic([*PASSED.values(), *ANSWERED]))
    passed = [passage.frame for passage in run.host]
    assert [kind for kind, each in PASSED.items() if each not in passed] == []
    assert len(run.wire) == len(ANSWERED)
    if expected.in_kernel:
        assert [kind for kind, each in PASSED.items() if expected.message(each)] == []


def test_more_own_addresses_than_the_design_holds_are_all_barred(tables):
    own = [f"203.0.113.{n}" for n in range(1, 9)] + ["192.168.0.1", "2001:db8:1::1", "fd00::1"]
    frames = [from_source(SIX if ":" in each else FOUR, ip_address(each)) for each in own]
    settings = replace(SETTINGS, barred=tuple(map(ip_network, own)))
    run = simulate(tables, settings, Traffic([*frames, FOUR, SIX]))
    assert [passage.frame for passage in run.host] == frames
