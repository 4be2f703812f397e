"""Addresses, MTUs, routes and interfaces that change under a running server."""

from ipaddress import ip_address

import dns.exception
import dns.flags
import pytest

from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.links import interface_addresses
from hairpin.control.kernel.topology import read_links
from support.kernel_rig import answering_tier, attached, ip, serve, standing, tc, xdp_of
from support.server import eventually
from support.shared import needs_root

pytestmark = needs_root
KERNEL = {"xdp", "tc"}


def test_addresses_are_the_interfaces_own_whatever_their_label_or_peer(lab):
    ip(lab.server, "address add 198.51.100.1/24 dev DEV label DEV:web")
    ip(lab.server, "address add 203.0.113.1 peer 203.0.113.2 dev DEV")
    ip(lab.server, "address add fe80::53/64 dev DEV nodad")
    ip(lab.server, "link set DEV mtu 1400")
    index = ip(lab.server, "link show DEV").partition(":")[0]
    added = ("198.51.100.1", "203.0.113.1", f"fe80::53%{index}")
    with lab.server.entered():
        found = set(interface_addresses(lab.server.interface))
        assert found == {lab.server.ipv4, lab.server.ipv6, *map(ip_address, added)}
        assert read_links()[int(index)].mtu == 1400
        with pytest.raises(DatapathError, match="no interface named"):
            interface_addresses("a-name-far-too-long-for-an-interface")


def test_addresses_and_the_mtu_are_followed(tmp_path, lab):
    records = f"www A 192.0.2.80\nlong TXT {' '.join(['x' * 250] * 5)}"
    with serve(tmp_path, lab, records=records) as server:
        ip(lab.server, "address add 192.0.2.11/24 dev DEV")
        eventually(lambda: "192.0.2.11:53" in server.client.status()["listen"])
        eventually(lambda: answering_tier(server, address="192.0.2.11") in KERNEL)

        def stops_answering():
            try:
                server.ask("www.example.org.", address="192.0.2.11", timeout=0.5)
            except dns.exception.Timeout:
                return True

        ip(lab.client, f"neighbour replace 192.0.2.11 lladdr {lab.server.mac} dev DEV")
        ip(lab.server, "address delete 192.0.2.11/24 dev DEV")
        eventually(stops_answering)

        def is_truncated():
            reply = server.ask("long.example.org.", "TXT", use_edns=0, payload=1400)
            return bool(reply.flags & dns.flags.TC)

        assert not is_truncated()
        ip(lab.server, "link set DEV mtu 1280")
        eventually(lambda: answering_tier(server) and is_truncated())


def test_an_interface_that_goes_and_returns_is_attached_again(tmp_path, lab):
    own, other = lab.server, lab.client
    with serve(tmp_path, lab) as server:
        tc(own, "qdisc delete dev DEV clsact")
        eventually(lambda: attached(own) == {"xdp", "filter", "clsact"})

        ip(own, "link set DEV down")
        ip(own, "link set DEV name renamed")
        eventually(lambda: standing(server) == ("userspace", "the interface is gone"))
        assert attached(own, "renamed") == set()

        ip(own, "link delete renamed")
        ip(own, f"link add DEV up type veth peer name {other.interface} netns {other.namespace}")
        other.set_gro(True)
        ip(other, "link set DEV up")
        for end in (own, other):
            ip(end, f"address add {end.ipv4}/24 dev DEV")
        eventually(lambda: "192.0.2.1:53" in server.client.status()["listen"])
        eventually(lambda: standing(server) == ("native", ""))
        assert xdp_of(own)[0] == "native"
        assert answering_tier(server) in KERNEL
    assert attached(own) == set()


@pytest.mark.parametrize("mode", ["generic", "tc"])
def test_check_route_leaves_asymmetric_queries_to_the_stack(tmp_path, lab, mode):
    own, other = lab.server, lab.client
    ip(own, f"link add back up type veth peer name back netns {other.namespace}")
    ip(other, "link set back up")
    for host, end in enumerate((own, other), 1):
        ip(end, f"address add 198.51.100.{host}/24 dev back")
        end.run("sh", "-c", "for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done")
    with serve(tmp_path, lab, "--mode", mode, config="[server]\ncheck_route = true\n") as server:
        assert "forwarding" in standing(server)[1]
        assert answering_tier(server) == "userspace"

        for family in ("ipv4", "ipv6"):
            own.run("sh", "-c", f"echo 1 >/proc/sys/net/{family}/conf/{own.interface}/forwarding")
        assert "forwarding" not in standing(server)[1]
        for address in (own.ipv4, own.ipv6):
            assert answering_tier(server, address=address) in KERNEL

        ip(own, f"route add {other.ipv4} via 198.51.100.2")
        assert answering_tier(server) == "userspace"
        assert answering_tier(server, address=own.ipv6) in KERNEL
