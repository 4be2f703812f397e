from ipaddress import ip_address, ip_network
from itertools import chain

from hairpin.bpf.abi import MAX_LISTENERS
from hairpin.control.config.model import Config, Endpoint
from hairpin.control.daemon.listeners import Host, plan_listeners
from hairpin.control.kernel.topology import Link


def link(mtu, *addresses):
    return mtu, tuple(map(ip_address, addresses))


LINKS = {
    "lo": link(65536, "127.0.0.1", "198.51.100.53"),
    "eth0": link(1300, "192.0.2.1", "2001:db8::1", "fe80::1"),
    "eth1": link(9000, "203.0.113.1"),
}


def plan(listen=(), interfaces=(), links=LINKS, local=(), **settings):
    numbered = list(enumerate(links.items(), 1))
    addresses = {index: found for index, (_, (_, found)) in numbered}
    host = Host(
        {at: Link(at, name, (f"{name}-alias",), mtu=mtu) for at, (name, (mtu, _)) in numbered},
        addresses,
        [ip_network(each) for each in chain(local, *addresses.values())],
    )
    endpoints = tuple(map(Endpoint.from_text, listen))
    return plan_listeners(Config(listen=endpoints, interfaces=interfaces, **settings), host)


def sockets(found):
    return {str(endpoint): limit for endpoint, limit in found.sockets.endpoints.items()}


def kernel(found):
    return {str(Endpoint(each.address, each.port)): each.udp_limit for each in found.kernel}


def test_an_interface_alone_gives_its_addresses_with_the_mtu_less_headers():
    found = plan(interfaces=("eth0",))
    limits = {"192.0.2.1:53": 1272, "[2001:db8::1]:53": 1252}
    assert sockets(found) == {**limits, "[fe80::1%eth0]:53": 1252}
    assert kernel(found) == {**limits, "[fe80::1]:53": 1252}


def test_udp_size_caps_a_large_mtu():
    assert kernel(plan(interfaces=("eth1",), udp_size=1232)) == {"203.0.113.1:53": 1232}


def test_a_service_address_on_loopback_takes_the_mtu_of_the_served_interface():
    found = plan(["198.51.100.53:54", "127.0.0.1:54"], ("eth0",))
    assert kernel(found) == {"198.51.100.53:54": 1272}
    assert sockets(found)["198.51.100.53:54"] == 1272


def test_a_wildcard_stands_for_the_machines_addresses_and_covers_a_single_one():
    found = plan(["0.0.0.0", "192.0.2.1"], ("eth1",))
    assert list(sockets(found)) == ["0.0.0.0:53"]
    assert kernel(found) == {"203.0.113.1:53": 1400, "198.51.100.53:53": 1400, "192.0.2.1:53": 1272}
    assert found.sockets.limits[ip_address("192.0.2.1")] == 1272


def test_addresses_past_the_kernels_limit_are_left_to_userspace_with_a_warning():
    many = {"eth0": link(1500, *(f"10.0.0.{host}" for host in range(MAX_LISTENERS + 2)))}
    found = plan(interfaces=("eth0",), links=many)
    assert (len(found.kernel), len(sockets(found))) == (MAX_LISTENERS, MAX_LISTENERS + 2)
    assert "userspace, 2 more" in found.warnings[0]


def test_only_routable_addresses_count_as_public():
    links = {"eth0": link(1500, "10.0.0.1", "11.0.0.1", "fd00::1")}
    assert plan(interfaces=("eth0",), links=links).public == (ip_address("11.0.0.1"),)
    assert plan(["10.0.0.1"], links=links).public == ()


def test_an_alternative_name_stands_for_its_interface():
    assert plan(interfaces=("eth0-alias",)) == plan(interfaces=("eth0",))


def test_an_address_that_the_host_lacks_gets_a_socket_and_a_warning_but_not_the_kernel():
    found = plan(["192.0.2.99"], ("eth0",))
    assert (list(sockets(found)), kernel(found)) == (["192.0.2.99:53"], {})
    assert "does not have 192.0.2.99" in found.warnings[0]


def test_a_local_route_gives_the_host_its_addresses():
    found = plan(["192.0.2.99"], ("eth0",), local=["192.0.2.96/28"])
    assert (list(kernel(found)), found.warnings) == (["192.0.2.99:53"], ())
