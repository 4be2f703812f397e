"""Unusual frames over a real veth pair, in every kernel mode."""

from collections import Counter

import dns.message
import pytest
from scapy.layers.inet import IP, UDP, IPOption_NOP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether
from scapy.packet import Raw

from hairpin.control.lab.network import Lab
from support.kernel_rig import WWW, Wire, ip, serve, tiers_that_moved
from support.server import eventually
from support.shared import needs_root

pytestmark = needs_root
KERNEL = {"xdp", "tc"}
SECOND, UNSERVED = "192.0.2.11", "192.0.2.12"
QUERY = dns.message.make_query(WWW, "A", use_edns=0, id=7)
LONG_TEXT = ["x" * 250] * 5
RECORDS = f"www A 192.0.2.80\nlong TXT {' '.join(LONG_TEXT)}"


@pytest.fixture(scope="module", params=["native", "generic", "tc"])
def server(request, tmp_path_factory):
    with Lab() as lab:
        listen = []
        for address in (SECOND, UNSERVED):
            ip(lab.server, f"address add {address}/24 dev DEV")
        for address in (lab.server.ipv4, SECOND, lab.server.ipv6):
            listen += ["--listen", address]
        folder = tmp_path_factory.mktemp(request.param)
        with serve(folder, lab, "--mode", request.param, *listen, records=RECORDS) as running:
            running.mode = request.param
            yield running


@pytest.fixture
def wire(server):
    with Wire(server.lab) as opened:
        yield opened


def ether(server):
    return Ether(src=server.lab.client.mac, dst=server.lab.server.mac)


def network(server, version, **fields):
    client, own = server.lab.client, server.lab.server
    if version == 4:
        return IP(src=str(client.ipv4), dst=str(own.ipv4), **fields)
    return IPv6(src=str(client.ipv6), dst=str(own.ipv6), **fields)


def datagram(query=QUERY, port=4000, **fields):
    return UDP(sport=port, dport=53, **fields) / Raw(query.to_wire())


def exchange(server, wire, *frames, sender=None):
    """The reply to `frames`, which must answer QUERY, and the tier that gave it."""

    def action():
        (sender or wire).send(*frames)
        return wire.reply()

    reply, (tier,) = tiers_that_moved(server, action)
    message = dns.message.from_wire(bytes(reply[UDP])[8:])
    assert [str(record) for record in message.answer[0]] == ["192.0.2.80"]
    return reply, tier


def right_checksum(reply):
    afresh = Ether(bytes(reply))
    afresh[UDP].remove_payload()
    afresh = afresh / Raw(bytes(reply[UDP])[8:])
    del afresh[UDP].chksum
    return Ether(bytes(afresh))[UDP].chksum


def tags(frame):
    wire = bytes(frame)
    return wire[12 : wire.index(bytes(frame[IP if IP in frame else IPv6]))]


def test_the_reply_comes_from_the_address_asked(server):
    for address in (server.lab.server.ipv4, SECOND, server.lab.server.ipv6):
        # The socket is connected, so it takes a reply from no other address.
        found, tiers = tiers_that_moved(server, lambda a=address: server.addresses(WWW, address=a))
        assert found == {"192.0.2.80"}
        assert tiers <= KERNEL


@pytest.mark.parametrize(("address", "port"), [(UNSERVED, 53), (SECOND, 5353)])
def test_other_addresses_and_ports_are_left_alone(server, address, port):
    with server.lab.server.open_socket() as other, server.lab.client.open_socket() as client:
        other.settimeout(30)
        other.bind((address, port))
        client.sendto(QUERY.to_wire(), (address, port))
        assert other.recv(4096) == QUERY.to_wire()


def test_a_frame_that_cannot_grow_goes_on_to_tc(server):
    def no_room():
        return server.client.stats()["outcomes"]["xdp"].get("pass_no_room", 0)

    before = no_room()
    reply, tiers = tiers_that_moved(
        server, lambda: server.ask("long.example.org.", "TXT", use_edns=0, payload=1400)
    )
    assert [each.decode() for each in reply.answer[0][0].strings] == LONG_TEXT
    # Some kernels give a veth's frames a whole page, and then XDP has the room.
    assert tiers == {"tc" if server.mode == "tc" or no_room() > before else "xdp"}
    assert server.mode == "native" or tiers == {"tc"}


def unanswered(server, wire, frame):
    """Why the first kernel tier passed the frame. Nothing may have answered it."""
    first = "tc" if server.mode == "tc" else "xdp"
    before = Counter(server.client.stats()["outcomes"][first])
    wire.send(frame, ether(server) / network(server, 4) / datagram(port=9))
    assert wire.reply()[UDP].dport == 9
    moved = Counter(server.client.stats()["outcomes"][first]) - before
    (reason,) = set(moved) - {"answer", "pass_no_room", "pass_other_traffic"}
    return reason


@pytest.mark.parametrize("version", [4, 6])
def test_a_priority_tag_is_kept(server, wire, version):
    query = ether(server) / Dot1Q(vlan=0, prio=5) / network(server, version) / datagram()
    reply, tier = exchange(server, wire, query)
    assert tier in KERNEL
    assert tags(reply) == tags(Ether(bytes(query)))
    assert reply[UDP].chksum == right_checksum(reply)


@pytest.mark.parametrize("tagging", [Dot1Q(vlan=7), Dot1AD(vlan=100) / Dot1Q(vlan=7)])
def test_a_vlan_that_the_host_lacks_is_passed_on(server, wire, tagging):
    query = ether(server) / tagging / network(server, 4) / datagram()
    assert unanswered(server, wire, query) == "pass_other_host"


def test_a_frame_flooded_for_another_machine_is_passed_on(server, wire):
    query = ether(server) / network(server, 4) / datagram()
    query.dst = "02:00:00:00:77:77"
    assert unanswered(server, wire, query) == "pass_other_host"


@pytest.mark.parametrize(
    ("version", "ip_sum", "udp_sum"), [(4, 1, None), (4, None, 1), (6, None, 1), (6, None, 0)]
)
def test_a_bad_checksum_is_passed_on(server, wire, version, ip_sum, udp_sum):
    packet = network(server, version, **({"chksum": ip_sum} if ip_sum else {}))
    query = ether(server) / packet / datagram(chksum=udp_sum)
    assert unanswered(server, wire, query) == "pass_checksum"


@pytest.mark.parametrize("source", ["192.0.2.255", UNSERVED])
def test_a_broadcast_or_the_hosts_own_address_is_no_source(server, wire, source):
    query = ether(server) / network(server, 4) / datagram()
    query[IP].src = source
    assert unanswered(server, wire, query) == "pass_source"


@pytest.mark.parametrize("message", [QUERY, dns.message.make_query(WWW, "AXFR")])
def test_chargen_gets_no_reply_from_any_tier(server, wire, message):
    def dropped():
        return server.client.stats()["outcomes"]["userspace"].get("drop_not_a_query", 0)

    before = dropped()
    wire.send(ether(server) / network(server, 4) / datagram(message, port=19))
    eventually(lambda: dropped() == before + 1)


@pytest.mark.parametrize("version", [4, 6])
def test_a_computed_zero_goes_out_as_all_ones(server, wire, version):
    headers = ether(server) / network(server, version)
    query = dns.message.make_query(WWW, "A", use_edns=0, id=0)
    # Adding a reply's checksum to its ID brings the sum to all ones, and the checksum to zero.
    query.id = exchange(server, wire, headers / datagram(query))[0][UDP].chksum
    assert exchange(server, wire, headers / datagram(query))[0][UDP].chksum == 0xFFFF


@pytest.mark.parametrize("offload", ["on", "off"])
def test_a_query_with_an_offloaded_checksum_gets_a_reply_that_the_stack_accepts(server, offload):
    own = server.lab.server
    # With the server's offload off, the kernel finishes any checksum still marked as partial.
    own.run("ethtool", "-K", own.interface, "tx", offload)
    try:
        for address in (own.ipv4, own.ipv6):
            assert server.addresses(WWW, address=address) == {"192.0.2.80"}
    finally:
        own.run("ethtool", "-K", own.interface, "tx", "on")


@pytest.mark.parametrize("extra", ["options", "fragments", "extension", "fragments6"])
def test_ip_extras_are_answered_by_the_stack(server, wire, extra):
    padded = dns.message.make_query(WWW, "A", use_edns=0, pad=256)
    packets = {
        "options": [network(server, 4, options=[IPOption_NOP()] * 4) / datagram()],
        "fragments": fragment(network(server, 4) / datagram(padded), 128),
        "extension": [network(server, 6) / IPv6ExtHdrDestOpt() / datagram()],
        "fragments6": [network(server, 6) / IPv6ExtHdrFragment() / datagram(padded)],
    }[extra]
    if extra == "fragments6":
        packets = fragment6(packets[0], 176)
        assert len(packets) > 1
    _, tier = exchange(server, wire, *(ether(server) / packet for packet in packets))
    assert tier == "userspace"
