"""Addresses, MTUs, routes and interfaces that change under a running server."""

from contextlib import suppress
from ipaddress import ip_address

import dns.exception
import dns.flags
import pytest
from scapy.layers.inet6 import ICMPv6ND_RA, IPv6
from scapy.layers.l2 import Ether

from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.links import interface_addresses
from hairpin.control.kernel.topology import read_links
from support.kernel_rig import (
    WWW,
    Wire,
    answering_tier,
    attached,
    ip,
    put_under_bridge,
    serve,
    standing,
    tc,
    write_zone,
    xdp_of,
)
from support.server import Server, eventually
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


def test_check_route_accepts_the_bridge_above_the_interface(tmp_path, lab):
    put_under_bridge(lab.server)
    lab.server.run("sysctl", "net.ipv4.conf.lan.forwarding=1")
    options = ("--mode", "tc", "--listen", lab.server.ipv4)
    with serve(tmp_path, lab, *options, config="[server]\ncheck_route = true\n") as server:
        assert "ipv4" not in standing(server)[1]
        # The first query makes the neighbour known.
        assert server.addresses(WWW)
        assert answering_tier(server) == "tc"


def test_the_advice_for_check_route_keeps_advertised_routes_when_pasted(tmp_path, lab):
    own, other = lab.server, lab.client
    ip(own, f"link add up.link up type veth peer name up.link netns {other.namespace}")
    ip(other, "link set up.link up")
    names = (own.interface, "up.link")
    own.run("sysctl", *(f"net/ipv6/conf/{name}/accept_ra=1" for name in names))
    advertisement = (
        Ether(src=other.mac, dst="33:33:00:00:00:01")
        / IPv6(src="fe80::9", dst="ff02::1")
        / ICMPv6ND_RA()
    )

    def learned():
        return ip(own, "-6 route show default").count("via fe80::9")

    with Wire(lab) as first, Wire(lab, "up.link") as second:
        for wire in (first, second):
            wire.send(advertisement)
        eventually(lambda: learned() == 2)
    with serve(tmp_path, lab, config="[server]\ncheck_route = true\n") as server:
        advice = standing(server)[1]
        assert "turns routing on" in advice
        own.run("sh", "-c", advice.split("`")[1])
        assert standing(server) == ("native", "")
    assert learned() == 2


def test_an_address_is_served_exactly_while_the_host_has_it(tmp_path, lab):
    own, floating = lab.server, "192.0.2.77"
    own.run("sysctl", "net.ipv4.ip_nonlocal_bind=1")
    ip(lab.client, f"neighbour replace {floating} lladdr {own.mac} dev DEV")

    def tiers():
        with suppress(dns.exception.Timeout):
            return {answering_tier(server, address=floating, timeout=0.3)}
        return set()

    with serve(tmp_path, lab, "--listen", floating, "--listen", "2001:db8::77") as server:
        assert f"warning: this host does not have {floating}" in server.log
        assert tiers() == set()
        for way in (f"address ? {floating}/32 dev DEV", "route ? local 192.0.2.64/27 dev lo"):
            ip(own, way.replace("?", "add"))
            eventually(lambda: tiers() & KERNEL)
            assert server.addresses(WWW, address=floating, tcp=True) == {"192.0.2.80"}
            ip(own, way.replace("?", "delete"))
            eventually(lambda: not tiers())


def test_a_virtual_routers_mac_is_the_hosts_while_its_macvlan_is_up(tmp_path, lab):
    own, virtual = lab.server, "00:00:5e:00:01:01"
    ip(lab.client, f"neighbour replace {own.ipv4} lladdr {virtual} dev DEV")

    def is_answered_in_kernel():
        with suppress(dns.exception.Timeout):
            return answering_tier(server, timeout=0.3) in KERNEL
        return False

    with serve(tmp_path, lab) as server:
        assert not is_answered_in_kernel()
        ip(own, f"link add link DEV name vrrp.1 address {virtual} up type macvlan")
        eventually(is_answered_in_kernel)
        ip(own, "link set vrrp.1 down")
        eventually(lambda: not is_answered_in_kernel())


def test_an_alternative_name_serves_its_interface(tmp_path, lab):
    name = "enx-longer-than-a-plain-name"
    ip(lab.server, f"link property add dev DEV altname {name}")
    with serve(tmp_path, lab, "-i", name, listen=False) as server:
        assert standing(server) == ("native", "")
        assert answering_tier(server) in KERNEL


def test_link_local_primaries_and_secondaries_keep_their_interface(tmp_path, lab):
    near, far = (f"%{end.interface}" for end in (lab.server, lab.client))
    ip(lab.server, "address add fe80::1/64 dev DEV nodad")
    ip(lab.client, "address add fe80::2/64 dev DEV nodad")
    zone = '[[zone]]\norigin = "example.org."\n'
    primary = Server(
        tmp_path / "primary",
        f"--listen=[fe80::2{far}]",
        config=f'{zone}file = "example.org.zone"\nallow_transfer = ["fe80::1"]\n'
        f'notify = ["fe80::1{far}"]',
        listen=False,
        wrapper=lab.client.command(),
    )
    write_zone(primary.folder)
    config = f'{zone}primaries = [{{ address = "fe80::2{near}", source = "fe80::1{near}" }}]'
    with primary, Server(tmp_path, "--mode", "userspace", config=config, lab=lab) as secondary:
        eventually(lambda: secondary.addresses(WWW) == {"192.0.2.80"})
        write_zone(primary.folder, "www A 192.0.2.81", serial=2)
        primary.client.reload()
        eventually(lambda: secondary.addresses(WWW) == {"192.0.2.81"})
