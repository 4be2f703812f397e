"""Signed queries, transfers, NOTIFY and UPDATE at a real server, on quiet days and in floods."""

import os
import re
import resource
import socket
from contextlib import ExitStack

import dns.dnssec
import dns.edns
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import dns.rrset
import dns.tsig
import pytest

from support.server import PATIENCE, Server, eventually, free_port, zone_text
from support.zones_peers import KEY_TOML
from support.zones_rig import ORIGIN, addition, their_key, transfer_request

PRIMARY, FLOODER, HOLDER = "127.0.0.2", "127.0.0.3", "127.0.0.4"
LINKS = sorted(dns.dnssec.nsec3_hash(name, "ab", 20, 1) for name in ("hashed.", "ns.hashed."))
SIGNATURE = "13 1 300 20900101000000 20200101000000 1 hashed. AAAA"
CHAIN = "\n".join(f"{link} NSEC3 1 0 20 ab {after} A" for link, after in (LINKS, LINKS[::-1]))
HASHED = f"@ NSEC3PARAM 1 0 20 ab\n{CHAIN}\n@ RRSIG SOA {SIGNATURE}"
MAIL = "\n".join(f"@ MX {n} m{n}\nm{n} A 192.0.2.{n}\nm{n} AAAA 2001:db8::{n}" for n in range(9))
WRONG_KEY = dns.tsig.Key("transfer.", b"wrong")
EMPTY_OPT = b"\0\0\x29\4\0" + bytes(6)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    folder = tmp_path_factory.mktemp("requests")
    (folder / "plain").write_text(zone_text(records=MAIL))
    (folder / "hashed").write_text(zone_text("hashed.", records=HASHED))
    config = f"""{KEY_TOML}
        [server]
        workers = 1
        tcp_idle_timeout = 300
        [[zone]]
        file = "plain"
        allow_transfer = ["127.0.0.1"]
        allow_update = ["transfer"]
        [[zone]]
        file = "hashed"
        [[zone]]
        origin = "followed."
        primaries = ["{PRIMARY}:{free_port()}"]
    """
    with Server(folder, config=config) as server:
        yield server


def connect(server, source, kind=socket.SOCK_DGRAM):
    sock = socket.socket(type=kind)
    sock.settimeout(PATIENCE)
    sock.bind((source, 0))
    sock.connect((server.address, server.port))
    return sock


def framed(wire):
    return len(wire).to_bytes(2) + wire


def exchange(sock, wire):
    if sock.type == socket.SOCK_DGRAM:
        sock.send(wire)
        return sock.recv(65535)
    sock.sendall(framed(wire))
    return sock.recv(int.from_bytes(sock.recv(2, socket.MSG_WAITALL)))


def ask(server, wire, source="127.0.0.1", kind=socket.SOCK_STREAM):
    with connect(server, source, kind) as sock:
        return dns.message.from_wire(exchange(sock, wire), keyring=False)


def notify(origin="followed."):
    message = dns.message.make_query(origin, "SOA", flags=dns.flags.AA)
    message.set_opcode(dns.opcode.NOTIFY)
    return message


def signed(message, key=None):
    message.use_tsig(key or their_key())
    return message


def query(name="ns.example.org.", rdtype="A", **options):
    return dns.message.make_query(name, rdtype, **options)


def with_extra_record():
    message = query()
    message.additional.append(dns.rrset.from_text("x.", 0, "IN", "A", "192.0.2.1"))
    return message


REQUESTS = {
    "AXFR": (transfer_request, "127.0.0.1"),
    "IXFR": (lambda: transfer_request(0), "127.0.0.1"),
    "NOTIFY": (notify, PRIMARY),
    "UPDATE": (lambda: addition("new"), HOLDER),
    "query": (query, HOLDER),
}


def test_optional_records_make_way_for_a_signature(server):
    whole = server.ask(ORIGIN, "MX", tcp=True)
    reply = server.ask(signed(query(ORIGIN, "MX")))
    assert (reply.flags & dns.flags.TC, reply.had_tsig) == (0, True)
    assert reply.answer == whole.answer
    assert 0 < len(reply.additional) < len(whole.additional)


@pytest.mark.parametrize("kind", REQUESTS)
def test_an_opt_after_the_signature_is_formerr(server, kind):
    make, source = REQUESTS[kind]
    request = make()
    request.use_edns(False)
    wire = signed(request).to_wire()
    reply = ask(server, wire[:11] + bytes([wire[11] + 1]) + wire[12:] + EMPTY_OPT, source)
    assert (reply.rcode(), reply.answer) == (dns.rcode.FORMERR, [])
    assert reply.question == request.question


def cookie_in(reply):
    (cookie,) = reply.get_options(dns.edns.OptionType.COOKIE)
    return cookie.to_wire()


def with_cookie(message, cookie):
    message.use_edns(0, options=[dns.edns.GenericOption(dns.edns.OptionType.COOKIE, cookie)])
    return message


@pytest.mark.parametrize("kind", REQUESTS)
def test_a_cookie_comes_back_as_it_would_from_a_query(server, kind):
    make, source = REQUESTS[kind]
    cookie = cookie_in(ask(server, with_cookie(query(), b"12345678").to_wire(), source))
    reply = ask(server, signed(with_cookie(make(), cookie)).to_wire(), source)
    assert (reply.rcode(), cookie_in(reply)) == (dns.rcode.NOERROR, cookie)
    forged = signed(with_cookie(make(), cookie), WRONG_KEY)
    assert cookie_in(ask(server, forged.to_wire(), source)) == cookie
    fresh = cookie_in(ask(server, with_cookie(make(), b"abcdefgh").to_wire(), FLOODER))
    assert (fresh[:8], len(fresh)) == (b"abcdefgh", 24)
    assert ask(server, with_cookie(make(), b"short").to_wire(), source).rcode() == dns.rcode.FORMERR


@pytest.mark.parametrize("kind", ["AXFR", "IXFR"])
def test_a_transfer_tells_its_expiry_when_asked(server, kind):
    request = REQUESTS[kind][0]()
    request.use_edns(0, options=[dns.edns.GenericOption(9, b"")])
    (option,) = ask(server, request.to_wire()).options
    assert (option.otype, option.to_wire()) == (9, (86400).to_bytes(4))


def test_stray_notifies_hide_no_refused_transfer_from_the_log(server):
    with connect(server, FLOODER) as sock:
        for _ in range(200):
            exchange(sock, notify("stray.").to_wire())
    ask(server, transfer_request().to_wire(), HOLDER)
    stamp = r"(?m)^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[-+]\d{4} warning: "
    assert re.search(f"{stamp}{ORIGIN}: AXFR from {HOLDER} turned down", server.log)

    def accounted_for():
        left_out = re.findall(r"(\d+) more NOTIFYs turned down with NOTAUTH were left", server.log)
        return left_out and sum(map(int, left_out)) + server.log.count("stray.: NOTIFY") == 200

    eventually(accounted_for)


def test_the_log_has_no_times_under_journald(tmp_path):
    (tmp_path / "zone").write_text(zone_text())
    (tmp_path / "serve.log").touch()
    stream = (tmp_path / "serve.log").stat()
    env = {**os.environ, "JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
    with Server(tmp_path, tmp_path / "zone", env=env) as server:
        ask(server, transfer_request().to_wire())
        assert f"\nwarning: {ORIGIN}: AXFR from" in f"\n{server.log}"


FLOODS = {
    "bad TSIG": (lambda: signed(query(), WRONG_KEY), PRIMARY),
    "extra records": (with_extra_record, PRIMARY),
    "costly names": (lambda: query("a.b.c.hashed.", want_dnssec=True), PRIMARY),
    "stray NOTIFYs": (lambda: notify("stray."), FLOODER),
    "updates with bad TSIG": (lambda: signed(addition("x"), WRONG_KEY), FLOODER),
}


@pytest.mark.parametrize("kind", FLOODS)
def test_a_flood_costs_primaries_and_key_holders_nothing(server, kind):
    make, source = FLOODS[kind]
    junk, ordinary = make().to_wire(), query().to_wire()

    def dropped():
        return server.client.stats()["outcomes"]["userspace"].get("drop_overloaded", 0)

    with ExitStack() as stack:
        sources = source, FLOODER, PRIMARY, f"127.0.1.{list(FLOODS).index(kind) + 1}"
        flooder, pacer, primary, holder = (stack.enter_context(connect(server, s)) for s in sources)

        def burst():
            for _ in range(200):
                flooder.send(junk)
            exchange(pacer, ordinary)  # so that the socket's own buffer never overflows

        before, bursts = dropped(), 0
        while dropped() == before:
            assert (bursts := bursts + 10) < 500
            for _ in range(10):
                burst()
        for _ in range(20):
            burst()
            primary.send(notify().to_wire())
            holder.send(signed(addition("new")).to_wire())
        for sock in [primary, holder] * 20:
            assert sock.recv(512)[3] & 15 == dns.rcode.NOERROR


def test_one_client_with_every_connection_busy_keeps_no_other_out(server):
    junk = framed(with_extra_record().to_wire()) * 30
    before = server.client.stats()["sockets"]["tcp_evicted"]
    with ExitStack() as stack:
        idle = stack.enter_context(connect(server, HOLDER, socket.SOCK_STREAM))
        for _ in range(1100):
            stack.enter_context(connect(server, FLOODER, socket.SOCK_STREAM)).sendall(junk)
        eventually(lambda: server.client.stats()["sockets"]["tcp_evicted"] > before + 100)
        for message in query(), with_extra_record(), transfer_request():
            assert ask(server, message.to_wire()).answer
        assert dns.message.from_wire(exchange(idle, query().to_wire())).answer
    eventually(lambda: server.client.stats()["sockets"]["tcp_open"] == 0)
