"""The kernel programs answer only what the host's own stack would have taken."""

from ipaddress import ip_address, ip_network

import dns.edns
import pytest
from scapy.layers.inet import IP, in4_pseudoheader
from scapy.layers.inet6 import IPv6, in6_pseudoheader
from scapy.utils import checksum

from hairpin.bpf import abi
from hairpin.bpf.admission import MAX_ENTRANCES, Entrance, Tag
from hairpin.bpf.settings import Listener, RateLimit
from hairpin.compiler.store.layout import Outcome
from support import frames
from support.shared import needs_root
from support.tiers import make_query

pytestmark = [needs_root, pytest.mark.parametrize("tier", ["xdp", "tc"])]

ZONE = "$ORIGIN .\n$TTL 60\n. SOA a. h. 1 1 1 1 1\n. NS a.\na. A 192.0.2.1\nab. A 192.0.2.1\n"
QUERY = make_query("a.")
PLAIN = frames.query_frame(QUERY)
MAC, OTHER_MAC = PLAIN[:6], b"\2\0\0\0\0\x77"


@pytest.fixture
def fate(tiers, tier):
    tiers.serve(ZONE)
    yield lambda frame: tiers.run(tier, frame)[0]
    tiers.configure()


def tagged(*tags, mac=MAC):
    return mac + PLAIN[6:12] + bytes.fromhex("".join(tags)) + PLAIN[12:]


def test_every_bit_of_the_destination_mac_counts(fate):
    for bit in set(range(48)) - {40}:  # that one makes a group address
        mac = (int.from_bytes(MAC) ^ 1 << bit).to_bytes(6)
        assert fate(tagged(mac=mac)) == Outcome.PASS_OTHER_HOST


@pytest.mark.parametrize(
    ("tags", "outcome"),
    [
        (["81000007"], Outcome.ANSWER),
        (["8100e007"], Outcome.ANSWER),
        (["8100a000"], Outcome.ANSWER),
        (["81000000", "81000007"], Outcome.ANSWER),
        (["88a80064", "81000007"], Outcome.ANSWER),
        (["81000008"], Outcome.PASS_OTHER_HOST),
        (["88a80007"], Outcome.PASS_OTHER_HOST),
        (["88a80064"], Outcome.PASS_OTHER_HOST),
        (["81000007", "88a80064"], Outcome.PASS_OTHER_HOST),
    ],
)
def test_only_the_hosts_vlans_are_answered(fate, tags, outcome):
    assert fate(tagged(*tags)) == outcome


def test_a_mac_counts_only_on_its_own_interface_and_vlan(tiers, fate):
    others = (Entrance(2, OTHER_MAC, (), 2), Entrance(1, OTHER_MAC, (Tag(9),), 3))
    tiers.configure(entrances=(*others, *frames.ENTRANCES))
    assert fate(tagged(mac=OTHER_MAC)) == fate(tagged("81000009")) == Outcome.PASS_OTHER_HOST
    assert fate(tagged("81000009", mac=OTHER_MAC)) == fate(PLAIN) == Outcome.ANSWER


def test_a_full_trunk_is_answered_on_every_vlan(tiers, fate):
    vlans = range(1, MAX_ENTRANCES + 1)
    tiers.configure(entrances=tuple(Entrance(1, MAC, (Tag(vlan),), vlan) for vlan in vlans))
    assert {fate(tagged(f"8100{vlan:04x}")) for vlan in vlans} == {Outcome.ANSWER}


def test_a_link_local_address_is_answered_only_on_its_own_link(tiers, fate):
    tiers.configure(
        listeners=(Listener(ip_address("fe80::1"), 53, 1400, device=5),),
        entrances=(Entrance(1, MAC, (), 1), Entrance(1, MAC, (Tag(7),), 5)),
    )
    ask = [frames.query_frame(QUERY, 6, tags, "fe80::2", dst="fe80::1") for tags in (0, 1)]
    assert list(map(fate, ask)) == [Outcome.PASS_OTHER_HOST, Outcome.ANSWER]


@pytest.mark.parametrize("family", [4, 6])
@pytest.mark.parametrize("name", ["a.", "ab."])
def test_every_byte_of_a_query_is_covered_by_its_checksum(tiers, fate, family, name):
    option = dns.edns.GenericOption(65001, bytes(range(1, 18)))
    frame = frames.query_frame(make_query(name, options=[option]), family)
    assert fate(frame) == Outcome.ANSWER
    for at in range(14 if family == 4 else 22, len(frame)):
        damaged = frame[:at] + bytes([frame[at] ^ 2]) + frame[at + 1 :]
        assert fate(damaged) >= Outcome.PASS_OTHER_TRAFFIC, at


def test_options_of_any_length_are_summed(fate):
    for size in (*range(20), 507, 508):
        option = dns.edns.GenericOption(65001, b"\xfe" * size)
        assert fate(frames.quick_frame(make_query("a.", options=[option]))) == Outcome.ANSWER


def test_bad_checksums_are_named(fate):
    assert fate(frames.query_frame(QUERY, chksum=1)) == Outcome.PASS_CHECKSUM
    assert fate(frames.query_frame(QUERY, udp={"chksum": 1})) == Outcome.PASS_CHECKSUM


def test_no_checksum_is_allowed_over_ipv4_alone(tiers, tier, fate):
    four, six = (frames.query_frame(QUERY, family, udp={"chksum": 0}) for family in (4, 6))
    assert tiers.run(tier, four)[1] == frames.reply_frame(tiers.resolve(QUERY))
    assert fate(six) == Outcome.PASS_CHECKSUM


@pytest.mark.parametrize(
    ("family", "layer", "pseudoheader"), [(4, IP, in4_pseudoheader), (6, IPv6, in6_pseudoheader)]
)
def test_a_checksum_left_for_the_device_is_sound(tiers, tier, fate, family, layer, pseudoheader):
    packet = layer(frames.query_frame(QUERY, family)[14:])
    partial = 0xFFFF - checksum(bytes(pseudoheader(17, packet, 8 + len(QUERY))))
    frame = frames.query_frame(QUERY, family, udp={"chksum": partial})
    assert tiers.run(tier, frame)[1] == frames.reply_frame(tiers.resolve(QUERY), family)


def test_a_damaged_query_spends_none_of_its_sources_allowance(tiers, fate):
    tiers.configure(rate_limit=RateLimit(rate=1, slip=0))
    for _ in range(3):
        assert fate(frames.query_frame(QUERY, udp={"chksum": 1})) == Outcome.PASS_CHECKSUM
    assert fate(PLAIN) == Outcome.ANSWER


@pytest.mark.parametrize(
    ("source", "outcome"),
    [
        *((each, Outcome.PASS_SOURCE) for each in frames.SERVER.values()),
        *((each, Outcome.PASS_SOURCE) for each in ("192.0.2.255", "10.9.8.7", "2001:db8:5::9")),
        *((each, Outcome.ANSWER) for each in ("192.0.2.254", "10.10.0.0", "2001:db8:5::8")),
    ],
)
def test_the_hosts_own_addresses_and_broadcasts_are_no_source(tiers, fate, source, outcome):
    tiers.configure(own=tuple(map(ip_network, ("192.0.2.255", "10.9.0.0/16", "2001:db8:5::9"))))
    assert fate(frames.query_frame(QUERY, ip_address(source).version, client=source)) == outcome


def test_more_addresses_than_the_list_holds_are_all_known(tiers, fate):
    own = [f"10.{number // 8}.{number % 8 * 32}.1" for number in range(abi.MAX_OWN + 9)]
    tiers.configure(own=tuple(map(ip_network, own)))
    assert {fate(frames.query_frame(QUERY, client=each)) for each in own[::8]} == {
        Outcome.PASS_SOURCE
    }
    assert fate(PLAIN) == Outcome.ANSWER


def test_ports_that_answer_anything_get_no_reply(fate):
    # RFCs 862, 866, 867, 865, 864 and 868.
    ports = (*range(1, 41), 53, 64 + 7, 256 + 7, 7 << 8)
    fates = {port: fate(frames.query_frame(QUERY, udp={"sport": port})) for port in ports}
    passed = {port: each for port, each in fates.items() if each != Outcome.ANSWER}
    assert passed == dict.fromkeys((7, 11, 13, 17, 19, 37), Outcome.PASS_SOURCE)
