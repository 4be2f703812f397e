"""A real server on a veth pair: addresses, MTU, upgrades and privileges."""

import re
import signal
import socket
import threading
from contextlib import contextmanager, suppress

import dns.exception
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import pytest

from hairpin.control.lab.network import Lab
from support.server import Server, as_nobody, eventually, zone_text
from support.shared import REPO, needs_root

pytestmark = needs_root

WWW = {"192.0.2.80"}
# 12 + 21 of question + 6 * 213 + 11 of OPT = 1,322 bytes.
BIG = "\n".join(f'big TXT "{index}{"x" * 199}"' for index in range(6))


@pytest.fixture(scope="module")
def zone(tmp_path_factory):
    path = tmp_path_factory.mktemp("zone") / "zone"
    path.write_text(zone_text(records=f"www A 192.0.2.80\n{BIG}"))
    return path


@pytest.fixture(scope="module")
def server(tmp_path_factory, zone):
    with Lab() as lab, Server(tmp_path_factory.mktemp("kernel"), zone, lab=lab) as server:
        yield server


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


def ip(lab, *arguments):
    return lab.server.run("ip", *arguments, "dev", lab.server.interface)


def attached(lab):
    filters = lab.server.run("tc", "filter", "show", "dev", lab.server.interface, "ingress")
    return "xdp" in ip(lab, "link", "show") or bool(filters.strip())


def in_kernel(server):
    answered = server.client.stats()["answered"]
    return answered["xdp"] + answered["tc"]


def answered_in_kernel(server, **options):
    before = in_kernel(server)
    with suppress(OSError, dns.exception.Timeout):
        assert server.addresses("www.example.org.", timeout=0.5, **options) == WWW
    return in_kernel(server) > before


def ask_past_the_kernel(server, query):
    """An IP option leaves the query to the stack."""
    with server.connect() as sock:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, b"\1\1\1\1")
        sock.send(query.to_wire())
        return dns.message.from_wire(sock.recv(2000))


def test_an_interface_is_served_from_the_kernel_on_both_families_and_by_tcp(server):
    status = server.client.status()
    assert (status["mode"], status["interfaces"][0]["mode"]) == ("native", "native")
    assert f"{server.lab.server.interface}: serving from native" in server.log
    assert answered_in_kernel(server)
    assert answered_in_kernel(server, address=server.lab.server.ipv6)
    assert server.addresses("www.example.org.", tcp=True) == WWW


def test_an_address_that_comes_and_goes_is_followed(server):
    ip(server.lab, "address", "add", "192.0.2.9/24")
    eventually(lambda: answered_in_kernel(server, address="192.0.2.9"))
    assert server.addresses("www.example.org.", address="192.0.2.9", tcp=True) == WWW
    ip(server.lab, "address", "del", "192.0.2.9/24")
    eventually(lambda: "192.0.2.9:53" not in server.client.status()["listen"])
    eventually(lambda: not answered_in_kernel(server, address="192.0.2.9"))


def test_every_tier_follows_the_mtu_to_the_byte(server):
    query = dns.message.make_query("big.example.org.", "TXT", payload=4096)

    def truncated():
        replies = server.ask(query), ask_past_the_kernel(server, query)
        return [bool(reply.flags & dns.flags.TC) for reply in replies]

    ip(server.lab, "link", "set", "mtu", str(1322 + 28 - 1))
    # Until the change is seen, a reply may be too long for the link.
    eventually(lambda: ask_past_the_kernel(server, query).flags & dns.flags.TC)
    server.client.reload()
    assert truncated() == [True, True]
    ip(server.lab, "link", "set", "mtu", str(1322 + 28))
    eventually(lambda: truncated() == [False, False])
    ip(server.lab, "link", "set", "mtu", "1500")


def test_a_link_that_goes_down_and_up_is_served_again(server):
    lab, client = server.lab, server.lab.client
    ip(lab, "link", "set", "down")
    eventually(lambda: server.client.status()["listen"] == ["192.0.2.1:53"])
    ip(lab, "link", "set", "up")
    ip(lab, "address", "add", f"{lab.server.ipv6}/64", "nodad")
    for address in (client.ipv4, client.ipv6):
        ip(lab, "neighbour", "replace", str(address), "lladdr", client.mac)
    eventually(lambda: answered_in_kernel(server, address=lab.server.ipv6))
    assert server.addresses("www.example.org.", address=lab.server.ipv6, tcp=True) == WWW


def test_a_link_local_address_is_served_by_every_tier(server):
    client = server.lab.client
    client.run("ip", "address", "add", "fe80::2/64", "dev", client.interface, "nodad")
    ip(server.lab, "address", "add", "fe80::1/64", "nodad")
    eventually(lambda: any("fe80::1" in each for each in server.client.status()["listen"]))
    dig = "dig", "+tries=5", f"@fe80::1%{client.interface}", "www.example.org"
    assert client.run(*dig, "+short") == client.run(*dig, "+short", "+tcp") == "192.0.2.80\n"
    assert "NOTIMP" in client.run(*dig, "+opcode=2")


def test_a_public_address_without_a_rate_limit_is_warned_of(server):
    """The namespace has no way out, so the address only looks public."""
    assert "public address" not in server.log
    ip(server.lab, "address", "add", "11.0.0.1/32")
    eventually(lambda: "warning: 11.0.0.1 is a public address and no rate limit" in server.log)
    ip(server.lab, "address", "del", "11.0.0.1/32")


def test_a_wildcard_replies_from_the_address_asked(lab, tmp_path, zone):
    ip(lab, "address", "add", "192.0.2.9/24")
    ip(lab, "address", "add", "2001:db8::9/64", "nodad")
    strange = dns.message.make_query("www.example.org.", "A")
    strange.set_opcode(dns.opcode.STATUS)
    listen = "--listen=0.0.0.0", "--listen=[::]"
    with Server(tmp_path, zone, *listen, lab=lab, listen=False) as server:
        for address in ("192.0.2.1", "192.0.2.9", "2001:db8::1", "2001:db8::9"):
            assert server.addresses("www.example.org.", address=address) == WWW
            assert server.ask(strange, address=address).rcode() == dns.rcode.NOTIMP
        ip(lab, "link", "set", "mtu", "1360")
        eventually(lambda: big_is_truncated(server, "2001:db8::9"))
        assert not big_is_truncated(server, "192.0.2.9")


def big_is_truncated(server, address):
    return server.ask("big.example.org.", "TXT", payload=4096, address=address).flags & dns.flags.TC


@contextmanager
def losing_no_query(server):
    query, done, replies = dns.message.make_query("www.example.org.", "A"), threading.Event(), []

    def ask(sock):
        while not done.wait(0.001):
            replies.append(None)
            sock.send(query.to_wire())
            replies[-1] = sock.recv(512)

    with server.connect(timeout=10) as sock:
        thread = threading.Thread(target=ask, args=[sock])
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
    [reply] = set(replies)
    assert str(dns.message.from_wire(reply).answer[0][0]) in WWW


def test_upgrades_and_a_kill_leave_no_gap_and_stop_leaves_nothing(lab, tmp_path):
    """With only the capabilities that the systemd unit grants."""
    unit = (REPO / "docs/examples/hairpin.service").read_text()
    granted = re.search("AmbientCapabilities=(.*)", unit)[1].lower().replace("cap_", "").split()
    zone = tmp_path / "zone"
    zone.write_text(zone_text())
    with Server(tmp_path, zone, lab=lab, wrapper=as_nobody(*granted)) as server:
        with losing_no_query(server):
            zone.write_text(zone_text() + "$GENERATE 1-30000 rebuilt$ A 10.0.0.1\n")
            server.client.reload()
            assert server.run("stop", "--keep-attached").returncode == 0
            server.start()
            assert server.stop(signal.SIGUSR2) == 0
            server.start()
            server.kill()
        assert attached(lab)
        done = server.run("stop")
        assert (done.returncode, "removed" in done.stdout) == (0, True)
        assert not attached(lab)
        server.start()
        assert server.stop() == 0
        assert not attached(lab)
