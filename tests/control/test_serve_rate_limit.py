"""Rate limiting through a real server, with queries for every tier."""

import itertools
import socket
import time
from collections import Counter

import dns.edns
import dns.flags
import dns.message
import dns.opcode
import pytest

from hairpin.control.lab.network import Lab
from support.server import Server, eventually, zone_text
from support.shared import needs_root

pytestmark = needs_root

ZONE = '[[zone]]\nfile = "zone"\n'
BURST = 30
_networks = itertools.count(1)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rate")
    (folder / "zone").write_text(zone_text())
    with Lab() as lab, Server(folder, config=ZONE, lab=lab) as server:
        lab.server.run("ip", "route", "add", "10.0.0.0/8", "via", str(lab.client.ipv4))
        lab.client.run("ip", "route", "add", "local", "10.0.0.0/8", "dev", "lo")
        yield server


@pytest.fixture
def network():
    """A /24 with its budget untouched."""
    return f"10.0.{next(_networks)}"


def limit(server, extra):
    server.config_path.write_text(f"[rate_limit]\nrate = 1\nburst = {BURST}\n{extra}\n{ZONE}")
    server.client.reload()


def ends(server):
    found = Counter()
    for tier, outcomes in server.client.stats()["outcomes"].items():
        found.update({(tier, k): n for k, n in outcomes.items() if not k.startswith("pass_")})
    return found


def send(server, source, count, *, past_kernel=False, opcode=dns.opcode.QUERY, options=None):
    """Returns the replies, and how the queries ended by (tier, outcome)."""
    query = dns.message.make_query("www.example.org.", "A", options=options)
    query.set_opcode(opcode)
    before = ends(server)
    with server.lab.client.open_socket() as sock:
        if past_kernel:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, b"\1\1\1\1")
        sock.bind((source, 0))
        sock.settimeout(30)
        for _ in range(count):
            sock.sendto(query.to_wire(), (server.address, 53))
        eventually(lambda: (ends(server) - before).total() == count)
        ended = ends(server) - before
        replied = sum(n for (_, outcome), n in ended.items() if not outcome.startswith("drop_"))
        return [dns.message.from_wire(sock.recv(512)) for _ in range(replied)], ended


def test_one_budget_serves_the_kernel_the_socket_loop_and_python(server, network):
    limit(server, "slip = 0")
    began = time.monotonic()
    first, in_kernel = send(server, f"{network}.1", 10)
    second, in_loop = send(server, f"{network}.2", 10, past_kernel=True)
    third, in_python = send(server, f"{network}.3", 8, opcode=dns.opcode.STATUS)
    assert {tier for tier, _ in in_kernel} <= {"xdp", "tc"}
    assert (in_loop, in_python) == ({("userspace", "answer"): 10}, {("userspace", "notimp"): 8})
    rest = [
        reply
        for options in ({}, {"past_kernel": True}, {"opcode": dns.opcode.STATUS})
        for reply in send(server, f"{network}.4", 40, **options)[0]
    ]
    total = len(first + second + third + rest)
    assert BURST <= total <= BURST + 1 + time.monotonic() - began
    assert len(send(server, f"10.1.{network.split('.')[2]}.1", 10)[0]) == 10


@pytest.mark.parametrize("past_kernel", [False, True])
def test_slipped_replies_send_the_client_to_tcp_which_is_not_limited(server, past_kernel):
    limit(server, "slip = 1")
    replies, _ = send(server, str(server.lab.client.ipv4), 100, past_kernel=past_kernel)
    assert len(replies) == 100
    assert replies[-1].flags & dns.flags.TC or replies[-2].flags & dns.flags.TC
    assert all(not reply.answer for reply in replies if reply.flags & dns.flags.TC)
    assert server.addresses("www.example.org.", tcp=True) == {"192.0.2.80"}


@pytest.mark.parametrize("past_kernel", [False, True])
def test_a_valid_cookie_and_a_listed_prefix_are_exempt(server, network, past_kernel):
    limit(server, f'slip = 0\nexempt = ["{network}.128/25"]')
    cookie = dns.edns.GenericOption(dns.edns.OptionType.COOKIE, b"12345678")
    [reply], _ = send(server, f"{network}.1", 1, options=[cookie])
    assert (
        len(send(server, f"{network}.1", 100, past_kernel=past_kernel, options=[cookie])[0]) < 100
    )
    for host, options in ((1, list(reply.options)), (129, None)):
        replies, _ = send(
            server, f"{network}.{host}", 100, past_kernel=past_kernel, options=options
        )
        assert len(replies) == 100


def test_a_dry_run_counts_and_answers(server, network):
    limit(server, "dry_run = true")
    before = sum(server.client.stats()["over_limit"].values())
    replies, _ = send(server, f"{network}.1", 100)
    assert [len(reply.answer) for reply in replies] == [1] * 100
    assert 0 < sum(server.client.stats()["over_limit"].values()) - before <= 100 - BURST
