from ipaddress import ip_address

import dns.flags
import dns.message
import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from hairpin.control.lab.bench import frames

PAIRS = [("192.0.2.2", "192.0.2.1"), ("2001:db8::2", "2001:db8::1")]
ETHERNET = Ether(src="02:00:00:00:00:02", dst="02:00:00:00:00:01")


def by_scapy(source, target, payload, **udp):
    kind = IPv6(src=source, dst=target) if ":" in source else IP(src=source, dst=target, id=0)
    if isinstance(kind, IP):
        kind.flags = "DF"
    return kind / UDP(sport=7, dport=9, **udp) / payload


@pytest.mark.parametrize("pair", PAIRS)
def test_packets_match_scapy(pair):
    packed = [ip_address(address).packed for address in pair]
    for length in range(1, 40):
        payload = bytes(range(256 - length, 256))
        assert frames.packet(*packed, (7, 9), payload) == bytes(by_scapy(*pair, payload))


@pytest.mark.parametrize("pair", PAIRS)
def test_a_sum_of_zero_is_sent_as_all_ones(pair):
    payload = bytes(by_scapy(*pair, b"\0\0"))[-4:-2]
    packed = [ip_address(address).packed for address in pair]
    assert frames.packet(*packed, (7, 9), payload)[-4:-2] == b"\xff\xff"


def test_a_question_is_a_query_with_edns():
    cookie = b"\0\x0a\0\x08abcdefgh"
    query = dns.message.from_wire(b"\0\7" + frames.question(b"\1a\0", dnssec=True, options=cookie))
    assert str(query.question[0]) == "a. IN A"
    assert (query.id, query.flags, query.payload, query.ednsflags) == (7, 0, 1232, dns.flags.DO)
    assert query.options[0].to_wire() == b"abcdefgh"


@pytest.mark.parametrize("pair", PAIRS)
def test_only_a_sound_frame_gives_its_payload(pair):
    frame = bytes(ETHERNET / by_scapy(*pair, b"odd"))
    assert frames.payload_of(frame + b"padding") == b"odd"
    with pytest.raises(ValueError, match="UDP checksum"):
        frames.payload_of(frame[:-1] + b"x")
    with pytest.raises(ValueError, match="UDP length"):
        frames.payload_of(frame[:-1])


def test_a_wrong_ip_checksum_is_noticed():
    packet = by_scapy(*PAIRS[0], b"odd")
    packet.chksum = 1
    with pytest.raises(ValueError, match="IP checksum"):
        frames.payload_of(bytes(ETHERNET / packet))
