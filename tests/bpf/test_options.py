"""EDNS options, server identity and cookies, on every tier."""

import time
from ipaddress import ip_address

import dns.edns
import dns.message
import dns.rcode
import pytest

from hairpin.bpf import abi
from hairpin.bpf.path import renew_cookie
from hairpin.bpf.settings import RateLimit
from hairpin.compiler.store.layout import Outcome
from support import cases, frames
from support.tiers import make_query

NSID = dns.edns.GenericOption(dns.edns.NSID, b"")
WWW = "www.example.org."


@pytest.fixture
def served(tiers):
    tiers.serve(*cases.ZONES)
    return tiers


def cookie(data):
    return dns.edns.GenericOption(dns.edns.COOKIE, bytes.fromhex(data))


def options(message):
    return {int(option.otype): option.to_wire() for option in message.options}


def test_a_newer_edns_version_gets_badvers_with_the_question(served):
    query = dns.message.make_query(WWW, "A", use_edns=1).to_wire()
    reply = served.ask(query)
    message = reply.message
    assert (reply.outcome, message.rcode(), message.edns) == (Outcome.BADVERS, 16, 0)
    assert (len(message.question), message.answer) == (1, [])
    assert reply.wire == served.resolve(query)


@pytest.mark.parametrize("nsid", [b"x", b"site-1", b"n" * abi.MAX_NSID])
def test_nsid_is_sent_only_when_asked_for(served, nsid):
    served.configure(nsid=nsid)
    assert options(served.ask(make_query(WWW)).message) == {}
    query = make_query(WWW, options=[NSID])
    assert options(served.ask(query).message) == {3: nsid}
    assert served.ask(query, 6).wire == served.resolve(query)


def test_refused_says_not_authoritative(served):
    query = make_query("example.net.", options=[NSID])
    reply = served.ask(query)
    assert options(reply.message) == {15: (20).to_bytes(2), 3: b"site-1"}
    assert reply.wire == served.resolve(query)


@pytest.mark.parametrize("name", ["hostname.bind.", "ID.Server."])
def test_identity(served, name):
    query = make_query(name, "TXT", rdclass="CH")
    reply = served.ask(query)
    assert (reply.outcome, reply.wire) == (Outcome.IDENTITY, served.resolve(query))
    assert reply.message.answer[0].to_text() == f'{name} 0 CH TXT "ns1.test"'
    served.configure(identity=b"")
    assert served.ask(query).outcome == Outcome.REFUSED


@pytest.mark.parametrize("name", ["version.bind.", "id.server.x.", "hostname.bin."])
def test_other_chaos_names_are_refused(served, name):
    assert served.ask(make_query(name, "TXT", rdclass="CH")).outcome == Outcome.REFUSED


FIRST = ["e5e973e5a6b2a43f48e7dc849e37bfcf"]
ROLLED = ["445536bcd2513298075a5d379663c962", "dd3bdf9344b678b185a6f5cb60fca715"]
A1 = "2464c4abcf10c957010000005cf79f111f8130c3eee29480"
A2 = "2464c4abcf10c957010000005cf7a871d4a564a1442aca77"
A3_SENT = "fc93fc62807ddb8601abcdef5cf78f71a314227b6679ebf5"
A3 = "fc93fc62807ddb86010000005cf7a9acf73a7810aca2381e"
A4_SENT = "22681ab97d52c298010000005cf7c57926556bd0934c72f8"
A4 = "22681ab97d52c298010000005cf7c609a6bb79d16625507a"
V4, V6 = "198.51.100.100", "2001:db8:220:1:59de:d0f4:8769:82b8"
VECTORS = {
    "A.1": (FIRST, V4, 1559731985, A1[:16], A1),
    "A.1 ten minutes on": (FIRST, V4, 1559732585, A1, A1),
    "A.2": (FIRST, V4, 1559734385, A1, A2),
    "A.3": (FIRST, "203.0.113.203", 1559734700, A3_SENT, A3),
    "A.4": (ROLLED, V6, 1559741961, A4_SENT, A4),
}


def set_time(tiers, now):
    abi.Shared.from_buffer(tiers.shared).clock_offset = now * 10**9 + 10**8 - time.monotonic_ns()


def replies(tiers, query, client, now):
    """The outcome and message from each tier."""
    set_time(tiers, now)
    yield tiers.userspace(query, client=client)
    family = ip_address(client).version
    frame = frames.query_frame(query, family, client=client)
    for tier in tiers.programs:
        set_time(tiers, now)
        outcome, reply = tiers.run(tier, frame)
        yield outcome, reply[42 if family == 4 else 62 :]


@pytest.mark.parametrize(("secrets", "client", "now", "sent", "due"), VECTORS.values(), ids=VECTORS)
def test_cookies_match_rfc_9018(served, secrets, client, now, sent, due):
    secrets = tuple(map(bytes.fromhex, secrets))
    served.configure(cookie_secrets=secrets)
    for outcome, wire in replies(served, make_query(WWW, options=[cookie(sent)]), client, now):
        assert (outcome, options(dns.message.from_wire(wire))[10].hex()) == (Outcome.ANSWER, due)
    assert renew_cookie(bytes.fromhex(sent), ip_address(client), secrets, now).hex() == due


@pytest.mark.parametrize(
    ("secrets", "client", "now", "sent", "valid"),
    [
        (FIRST, V4, 1559731985 + 3590, A1, True),
        (FIRST, V4, 1559731985 + 3610, A1, False),
        (FIRST, V4, 1559731985 - 290, A1, True),
        (FIRST, V4, 1559731985 - 310, A1, False),
        (FIRST, "198.51.100.101", 1559731985, A1, False),
        (FIRST, V4, 1559731985, A1[:-1] + "1", False),
        (FIRST, V4, 1559731985, A1[:16], False),
        (FIRST, "203.0.113.203", 1559727985, A3_SENT, True),
        (ROLLED, V6, 1559741961, A4_SENT, True),
        (ROLLED[:1], V6, 1559741961, A4_SENT, False),
    ],
)
def test_only_a_valid_cookie_lifts_the_rate_limit(served, secrets, client, now, sent, valid):
    served.configure(
        cookie_secrets=tuple(map(bytes.fromhex, secrets)), rate_limit=RateLimit(1, 1, 0)
    )
    query = make_query(WWW, options=[cookie(sent)])
    outcomes = [outcome for _ in range(3) for outcome, _ in replies(served, query, client, now)]
    assert (Outcome.DROP_RATE_LIMITED not in outcomes) == valid


@pytest.mark.parametrize(
    ("secrets", "client", "now", "sent", "rcode"),
    [
        (FIRST, V4, 1559731985, A1[:16], "NOERROR"),
        (FIRST, V4, 1559731985 + 3590, A1, "NOERROR"),
        (ROLLED, V6, 1559741961, A4_SENT, "NOERROR"),
        (FIRST, V4, 1559731985 + 3610, A1, "BADCOOKIE"),
        (FIRST, V4, 1559731985 - 310, A1, "BADCOOKIE"),
        (FIRST, V4, 1559731985, A1[:-1] + "1", "BADCOOKIE"),
        (FIRST, V4, 1559731985, A1[:32], "BADCOOKIE"),
    ],
)
def test_a_query_without_a_question_learns_if_its_cookie_is_good(
    served, monkeypatch, secrets, client, now, sent, rcode
):
    """RFC 7873 section 5.4."""
    served.configure(cookie_secrets=tuple(map(bytes.fromhex, secrets)))
    monkeypatch.setattr(time, "time", lambda: now)
    query = dns.message.Message()
    query.use_edns(options=[cookie(sent)])
    reply = served.userspace(query.to_wire(), client=client).message
    assert dns.rcode.to_text(reply.rcode()) == rcode
    assert options(reply)[10][:16] == bytes.fromhex(sent[:16]) + b"\1\0\0\0" + now.to_bytes(4)


def test_without_a_secret_cookies_are_ignored(served):
    served.configure(cookie_secrets=())
    assert options(served.ask(make_query(WWW, options=[cookie("abcdef")])).message) == {}
