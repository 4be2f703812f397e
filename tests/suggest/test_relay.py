"""UDP, with many queries at once. The test itself plays the upstream."""

import contextlib
import os
import random
import socket
import threading
from collections import Counter
from ipaddress import ip_address, ip_network

import dns.flags
import dns.message
import dns.rcode
import pytest

from hairpin.control.lab.network import has_ipv6
from hairpin.suggest import forwarder, relay
from support.server import eventually, free_port
from support.suggest_rig import OPTED_IN, PLAIN, REDIRECT_V4, Resolver, Server


def bound(address):
    sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
    sock.settimeout(20)
    sock.bind((address, 0))
    return sock


class Ends:
    def __init__(self, server, client, upstream):
        self.server, self.client, self.upstream = server, client, upstream

    def ask(self, name, **options):
        query = dns.message.make_query(name, "A", **options)
        self.client.send(query.to_wire())
        return query

    def forwarded(self):
        wire, peer = self.upstream.recvfrom(65535)
        return dns.message.from_wire(wire), peer

    def answer(self, query, peer):
        self.upstream.sendto(Resolver().answer(query).to_wire(), peer)

    def reply(self):
        return dns.message.from_wire(self.client.recv(65535))


@pytest.fixture
def ends(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(source=PLAIN, host="127.0.0.1", **settings):
            upstream, client = stack.enter_context(bound(host)), stack.enter_context(bound(source))
            port = free_port()
            settings |= {"upstream": f"{host}@{upstream.getsockname()[1]}"}
            server = stack.enter_context(Server(tmp_path, 0, listen=f"{host}@{port}", **settings))
            client.connect((host, port))
            return Ends(server, client, upstream)

        yield start


def test_answers_in_any_order_find_their_queries_though_the_ids_are_equal(ends):
    ends, names = ends(), [f"n{number}.example." for number in range(100)]
    for name in names:
        ends.ask(name, id=7)
    waiting = [ends.forwarded() for _ in names]
    assert len({query.id for query, _ in waiting}) > 90
    assert max(Counter(peer for _, peer in waiting).values()) <= 32
    random.Random(1).shuffle(waiting)
    for query, peer in waiting:
        ends.answer(query, peer)
        reply = ends.reply()
        assert (reply.id, reply.question) == (7, query.question)


def test_queries_that_come_apart_leave_from_different_ports_which_are_then_closed(ends):
    ends, waiting = ends(), []
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(20):
        ends.ask("example.com")
        waiting.append(ends.forwarded())
    assert len({peer for _, peer in waiting}) == 20
    for each in waiting:
        ends.answer(*each)
    eventually(lambda: len(os.listdir("/proc/self/fd")) <= before)


def test_lost_query_is_sent_once_more_before_servfail(ends, caplog):
    ends = ends(timeout=0.2)
    query = ends.ask("example.com", want_dnssec=True, flags=dns.flags.RD | dns.flags.CD)
    assert ends.forwarded() == ends.forwarded()
    reply = ends.reply()
    assert query.is_response(reply) and reply.rcode() == dns.rcode.SERVFAIL
    assert (dns.flags.to_text(reply.flags), reply.ednsflags) == ("QR RD RA CD", dns.flags.DO)
    eventually(lambda: "no answer in time" in caplog.text)


def test_queries_past_the_limit_in_flight_get_servfail_until_there_is_room(ends, monkeypatch):
    monkeypatch.setattr(relay, "MAX_IN_FLIGHT", 1)
    ends = ends()
    for _ in range(2):
        first, second = ends.ask("example.com"), ends.ask("example.org")
        refusal = ends.reply()
        assert second.is_response(refusal) and refusal.rcode() == dns.rcode.SERVFAIL
        ends.answer(*ends.forwarded())
        assert first.is_response(ends.reply())


def test_only_an_opted_in_nxdomain_waits_for_python_and_a_backlog_passes_unchanged(
    ends, monkeypatch
):
    resume, settle = threading.Event(), forwarder.Forwarder.settle_missing
    monkeypatch.setattr(
        forwarder.Forwarder, "settle_missing", lambda *given: resume.wait(60) and settle(*given)
    )
    ends = ends(OPTED_IN)
    try:
        # Once an existing name is answered, the missing one before it has been dealt with.
        for _ in range(2000):
            for name in ("exmaple.com", "example.com"):
                ends.ask(name)
                ends.answer(*ends.forwarded())
            if (reply := ends.reply()).rcode() != dns.rcode.NOERROR:
                break
            assert reply.answer[0][0].address == "192.0.2.1"
        assert reply.rcode() == dns.rcode.NXDOMAIN
        ends.reply()
    finally:
        resume.set()
    assert ends.reply().answer[0][0].address == REDIRECT_V4


def test_past_its_rate_learning_stops_and_redirects_go_on(tmp_path, resolver, monkeypatch):
    monkeypatch.setattr(relay, "NOTES_PER_SECOND", 0)
    resolver.hosts.add("clinic.example")
    with Server(tmp_path, resolver.port, min_clients=2) as server:
        for source in (OPTED_IN, PLAIN):
            assert server.ask("clinic.example", source=source).answer
        assert server.ask("clinc.example").answer[0][0].address == REDIRECT_V4
        assert server.suggestions("clinc.example") == []


def test_clients_are_matched_against_nested_and_neighbouring_prefixes(tmp_path, resolver):
    prefixes = ["127.0.8.0/24", "127.0.8.0/21", "127.0.9.4/30", "127.0.16.7", "127.0.16.9", "::/0"]
    with Server(tmp_path, resolver.port, clients=prefixes, opt_in=[]) as server:
        for tail in ("7.255", "8.0", "9.8", "15.255", "16.0", "16.7", "16.8", "16.9", "16.10"):
            source = f"127.0.{tail}"
            served = any(ip_address(source) in ip_network(prefix) for prefix in prefixes)
            assert bool(server.ask("example.com", source=source).answer) == served, source


@pytest.mark.skipif(not has_ipv6(), reason="this kernel has no IPv6")
def test_ipv6_client_and_upstream(ends):
    ends = ends("::1", "::1", clients="::/64", opt_in="::1")
    ends.ask("exmaple.com")
    ends.answer(*ends.forwarded())
    assert ends.reply().answer[0][0].address == REDIRECT_V4


def test_large_messages_pass_whole(ends):
    ends = ends()
    query = ends.ask("example.com", use_edns=0, payload=65000, pad=9000)
    forwarded, peer = ends.forwarded()
    assert len(forwarded.options[0].data) > 8000
    reply = dns.message.make_response(forwarded, pad=60000).to_wire()
    ends.upstream.sendto(reply, peer)
    assert ends.client.recv(65535) == query.id.to_bytes(2) + reply[2:]
