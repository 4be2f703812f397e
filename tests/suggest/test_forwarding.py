import random
import socket
import threading

import dns.edns
import dns.flags
import dns.message
import dns.opcode
import dns.query
import dns.rcode
import dns.rrset
import dns.tsigkeyring
import pytest

from hairpin.suggest import connections, forwarder, listeners, ranking, upstream
from support.server import free_port
from support.suggest_rig import (
    OPTED_IN,
    PLAIN,
    REDIRECT_V4,
    REDIRECT_V6,
    STRANGER,
    Resolver,
    Server,
    ask_bytes,
)

both_transports = pytest.mark.parametrize("tcp", [False, True], ids=["udp", "tcp"])


def assert_unchanged(server, resolver, query, source=OPTED_IN, tcp=False):
    wire = query.to_wire()
    through = ask_bytes(server.port, wire, source, tcp)
    assert through == ask_bytes(resolver.port, wire), query


def records(section):
    return [rrset.to_text() for rrset in section]


@both_transports
def test_missing_name_gets_the_address_and_the_marker(server, tcp):
    for rdtype, address in (("A", REDIRECT_V4), ("AAAA", REDIRECT_V6)):
        reply = server.ask("wWWw.exAmple.com", rdtype, tcp=tcp, flags=dns.flags.RD | dns.flags.AD)
        assert reply.rcode() == dns.rcode.NOERROR
        assert dns.flags.to_text(reply.flags) == "QR RD RA"
        assert records(reply.answer) == [f"wWWw.exAmple.com. 5 IN {rdtype} {address}"]
        assert records(reply.authority) == ["wWWw.exAmple.com. 5 IN NS NXDOMAIN."]


def test_family_without_an_address_gets_nodata(tmp_path, resolver):
    with Server(tmp_path, resolver.port, redirect=REDIRECT_V4, ttl=7) as server:
        reply = server.ask("exmaple.com", "AAAA")
    assert (reply.rcode(), reply.answer) == (dns.rcode.NOERROR, [])
    assert records(reply.authority) == [
        ". 7 IN SOA NXDOMAIN. . 0 0 0 0 7",
        "exmaple.com. 7 IN NS NXDOMAIN.",
    ]


@both_transports
def test_client_that_has_not_opted_in_gets_the_upstreams_bytes(server, resolver, tcp):
    for name in ("exmaple.com", "example.com"):
        assert_unchanged(server, resolver, dns.message.make_query(name, "A"), PLAIN, tcp)


@both_transports
def test_other_queries_are_never_rewritten(server, resolver, tcp):
    for name, rdtype, options in [
        ("example.com", "A", {}),
        ("example.com", "AAAA", {}),  # NODATA
        *(("exmaple.com", rdtype, {}) for rdtype in ("MX", "TXT", "HTTPS", "ANY", "NS")),
        ("exmaple.com", "A", {"rdclass": "CH"}),
        ("exmaple.com", "A", {"want_dnssec": True}),
        ("exmaple.com", "A", {"flags": dns.flags.RD | dns.flags.CD}),
    ]:
        query = dns.message.make_query(name, rdtype, **options)
        assert_unchanged(server, resolver, query, tcp=tcp)


def test_names_that_software_relies_on_are_never_rewritten(server, resolver):
    for name in [
        *(f"x.{end}" for end in ("local", "localhost", "invalid", "test", "onion", "alt")),
        *("localhost", "nas.home.arpa", "db.internal", "X.LOCAL", "."),
        *("_dmarc.exmaple.com", "x._tcp.exmaple.com", "a_b.exmaple.com"),
        *("2.0.192.in-addr.arpa", "8.b.d.0.1.0.0.2.ip6.arpa"),
        *("blocklist.example", "spam.com.BlockList.example", "1.2.0.192.unlisted.example"),
        *("wpad.exmaple.com", r"a\.b.com", r"\<b\>.com", r"\255.com"),
    ]:
        assert_unchanged(server, resolver, dns.message.make_query(name, "A"))
    assert server.ask("notblocklist.example").answer


@both_transports
def test_local_names_and_those_whose_absence_is_a_signal_are_never_rewritten(server, resolver, tcp):
    for name in [
        *("use-application-dns.net", "mask.icloud.com", "Mask-H2.iCloud.com", "doh.dns.apple.com"),
        *("printer", "qzxkvbnrtw", "nas.lan", "tv.home", "dc1.ad.corp", "pc.localdomain"),
        *("nas.fritz.box", "db.default.svc", "spam.example.dbl.spamhaus.org"),
        *("autodiscover.exmaple.com", "autoconfig.exmaple.com"),
    ]:
        assert_unchanged(server, resolver, dns.message.make_query(name, "A"), tcp=tcp)
    for name in ("maks.icloud.com", "lan.example", "example.con", "example.plan", "fritz.bxo"):
        assert server.ask(name, tcp=tcp).answer, name


def test_only_a_plain_nxdomain_for_the_name_itself_is_rewritten(server, resolver):
    def alias(reply):
        reply.answer.append(dns.rrset.from_text("exmaple.com.", 9, "IN", "CNAME", "gone.example."))

    def blocked(reply):
        reply.use_edns(options=[dns.edns.EDEOption(dns.edns.EDECode.BLOCKED)])

    def truncated(reply):
        reply.flags |= dns.flags.TC

    def unreadable(reply):
        return reply.to_wire()[:-3]

    for change in (alias, blocked, truncated, unreadable, lambda r: r.set_rcode(19)):
        resolver.script = lambda q, change=change: [change(reply := resolver.answer(q)) or reply]
        assert_unchanged(server, resolver, dns.message.make_query("exmaple.com", "A", use_edns=0))


def test_signed_query_is_forwarded_and_not_rewritten(server):
    query = dns.message.make_query("exmaple.com", "A")
    query.use_tsig(dns.tsigkeyring.from_text({"key": "c2VjcmV0"}))
    assert ask_bytes(server.port, query.to_wire(), OPTED_IN)[3] & 15 == dns.rcode.NXDOMAIN


def test_redirect_keeps_the_upstreams_cookie(server, resolver):
    cookie = dns.edns.CookieOption(b"client--", b"server--")

    def with_cookie(query):
        reply = resolver.answer(query)
        reply.use_edns(options=[cookie])
        return [reply]

    resolver.script = with_cookie
    reply = server.ask("exmaple.com", options=[dns.edns.CookieOption(b"client--", b"")])
    assert reply.answer and list(reply.options) == [cookie]


def test_strangers_transfers_and_updates_never_reach_the_upstream(server, resolver):
    assert server.ask("example.com", source=STRANGER).rcode() == dns.rcode.REFUSED
    assert server.ask("example.com", "AXFR", tcp=True).rcode() == dns.rcode.REFUSED
    update = dns.message.make_query("example.com", "SOA")
    update.set_opcode(dns.opcode.UPDATE)
    assert ask_bytes(server.port, update.to_wire())[3] & 15 == dns.rcode.NOTIMP
    with socket.create_connection(("127.0.0.1", server.port), 20, (STRANGER, 0)) as connection:
        assert connection.recv(1) == b""
    assert resolver.queries == []


def test_malformed_gets_formerr_and_a_reply_gets_nothing(server):
    query = dns.message.make_query("example.com", "A")
    assert ask_bytes(server.port, query.to_wire()[:-2])[3] & 15 == dns.rcode.FORMERR
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(20)
        sock.connect(("127.0.0.1", server.port))
        for wire in (b"", b"short", dns.message.make_response(query).to_wire(), query.to_wire()):
            sock.send(wire)
        assert dns.message.from_wire(sock.recv(512)).answer


def test_damaged_queries_and_answers_each_get_a_reply(server, resolver):
    rng = random.Random(1)

    def damaged(wire, start):
        wire = bytearray(wire)
        wire[rng.randrange(start, len(wire))] = rng.choice((0, 1, 0xC0, rng.randrange(256)))
        return bytes(wire)

    good = dns.message.make_query("exmaple.com", "A", use_edns=0).to_wire()
    resolver.script = lambda query: [damaged(resolver.answer(query).to_wire(), len(good) - 11)]
    for _ in range(300):
        assert ask_bytes(server.port, damaged(good, 3), OPTED_IN)[:2] == good[:2]


@both_transports
def test_dead_upstream_gives_servfail_without_waiting_for_the_timeout(tmp_path, tcp):
    # The client gives up before this timeout.
    with Server(tmp_path, free_port(), timeout=30) as server:
        assert server.ask("example.com", tcp=tcp).rcode() == dns.rcode.SERVFAIL


@both_transports
def test_silent_upstream_gives_servfail(tmp_path, resolver, tcp):
    resolver.script = lambda _: []
    with Server(tmp_path, resolver.port, timeout=0.1) as server:
        assert server.ask("example.com", tcp=tcp).rcode() == dns.rcode.SERVFAIL


def test_answers_to_another_id_or_question_are_ignored(server, resolver):
    def strays_first(query):
        other_name = resolver.answer(dns.message.make_query("other.example", "A", id=query.id))
        other_id = resolver.answer(query)
        other_id.id ^= 1
        other_id.set_rcode(dns.rcode.REFUSED)
        return [other_name, other_id, resolver.answer(query)]

    resolver.script = strays_first
    assert server.ask("example.com").rcode() == dns.rcode.NOERROR


def test_wildcard_listener_replies_from_the_address_asked(tmp_path, resolver):
    port = free_port()
    wire = dns.message.make_query("example.com", "A").to_wire()
    with Server(tmp_path, resolver.port, listen=f"0.0.0.0:{port}"):
        assert ask_bytes(port, wire, server="127.0.9.9") == ask_bytes(resolver.port, wire)


@pytest.fixture
def held(resolver):
    """The upstream holds back slow.example until the event is set."""
    release = threading.Event()

    def script(query):
        if query.question[0].name.labels[0] == b"slow":
            release.wait(20)
        return [resolver.answer(query)]

    resolver.script = script
    yield release
    release.set()


def pipeline(server, *names):
    sock = socket.create_connection(("127.0.0.1", server.port), 20)
    for name in names:
        dns.query.send_tcp(sock, dns.message.make_query(name, "A"))
    return sock


def test_slow_query_does_not_hold_up_the_next_on_its_connection(server, held):
    with pipeline(server, "slow.example", "example.com") as sock:
        sock.shutdown(socket.SHUT_WR)
        assert dns.query.receive_tcp(sock)[0].rcode() == dns.rcode.NOERROR
        held.set()
        assert dns.query.receive_tcp(sock)[0].rcode() == dns.rcode.NXDOMAIN


def test_upstream_connection_is_used_again_and_replaced_when_it_hangs_up(tmp_path, monkeypatch):
    monkeypatch.setattr(upstream, "REUSE_SECONDS", 60)

    def answer(connection):
        dns.query.send_tcp(connection, Resolver().answer(dns.query.receive_tcp(connection)[0]))

    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        Server(tmp_path, listener.getsockname()[1]) as server,
        pipeline(server, "example.com") as sock,
    ):
        listener.settimeout(20)
        with listener.accept()[0] as first:
            for _ in range(3):
                answer(first)
                assert dns.query.receive_tcp(sock)[0].answer
                dns.query.send_tcp(sock, dns.message.make_query("example.com", "A"))
            dns.query.receive_tcp(first)
            monkeypatch.setattr(upstream, "REUSE_SECONDS", 0.05)
        with listener.accept()[0] as second:
            answer(second)
            assert dns.query.receive_tcp(sock)[0].answer
            second.settimeout(20)
            assert second.recv(1) == b""


def test_more_queries_than_the_pipeline_is_deep_are_all_answered(server):
    with pipeline(server, *["example.com"] * 80) as sock:
        sock.shutdown(socket.SHUT_WR)
        assert all(dns.query.receive_tcp(sock)[0].answer for _ in range(80))
        assert sock.recv(1) == b""


def test_queries_past_the_limit_in_flight_get_servfail(server, held, monkeypatch):
    monkeypatch.setattr(forwarder, "MAX_IN_FLIGHT", 1)
    with pipeline(server, "slow.example", "example.com") as sock:
        assert dns.query.receive_tcp(sock)[0].rcode() == dns.rcode.SERVFAIL


def test_one_client_cannot_take_every_connection(server, monkeypatch):
    monkeypatch.setattr(connections, "MAX_CONNECTIONS_PER_CLIENT", 1)
    with pipeline(server, "example.com") as first:
        assert dns.query.receive_tcp(first)[0].answer
        with pipeline(server) as second:
            assert second.recv(1) == b""
        assert server.ask("example.com", tcp=True).answer


def test_idle_connection_is_closed(server, monkeypatch):
    monkeypatch.setattr(listeners, "IDLE_SECONDS", 0.05)
    with pipeline(server) as sock:
        assert sock.recv(1) == b""


def test_ranking_starts_before_the_answer_and_never_holds_one_up(server, held, monkeypatch):
    started, finish = threading.Event(), threading.Event()

    def stuck(*_):
        started.set()
        finish.wait(60)
        return []

    monkeypatch.setattr(ranking.Ranker, "rank", stuck)
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.bind((OPTED_IN, 0))
            wire = dns.message.make_query("slow.example", "A").to_wire()
            sock.sendto(wire, ("127.0.0.1", server.port))
            assert started.wait(10)
        assert records(server.ask("exmaple.com").answer) == [f"exmaple.com. 5 IN A {REDIRECT_V4}"]
    finally:
        finish.set()
