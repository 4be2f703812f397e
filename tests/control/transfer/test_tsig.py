"""RFC 8945, with dnspython at the other end."""

import time
from dataclasses import replace
from ipaddress import ip_address

import dns.flags
import dns.message
import dns.rcode
import dns.rrset
import dns.tsig
import pytest

from hairpin.control.transfer.service import wants
from hairpin.control.zones.spec import ALGORITHMS
from support.server import zone_text
from support.zones_rig import (
    KEY,
    LOOPBACK,
    ORIGIN,
    Rig,
    addition,
    new_update,
    numbered,
    their_key,
    transfer_request,
)


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig


def signed(message, key=KEY):
    message.use_tsig(their_key(key))
    return message


def unverified(wire):
    return dns.message.from_wire(wire, keyring=False)


def mac_is_right(wire, request):
    """dnspython will not verify a reply that has an error, so sign the same bytes afresh."""
    signature = unverified(wire).tsig[0]
    size = len(KEY.name) + 10 + len(signature.to_wire())
    bare = wire[:11] + bytes([wire[11] - 1]) + wire[12:-size]
    again, _ = dns.tsig.sign(bare, their_key(), signature, signature.time_signed, request.mac)
    return again.mac == signature.mac


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_message_of_a_transfer_is_signed(tmp_path, algorithm):
    key = replace(KEY, algorithm=algorithm)
    with Rig(tmp_path, zone_text(records=numbered(1000)), keys=[key]) as rig:
        replies = rig.replies(signed(transfer_request(), key))
    assert len(replies) > 2
    assert all(reply.had_tsig for reply in replies)


@pytest.mark.parametrize(
    ("key", "error"),
    [
        (replace(KEY, name=b"\5other\0"), dns.rcode.BADKEY),
        (replace(KEY, algorithm="hmac-sha512"), dns.rcode.BADKEY),
        (replace(KEY, secret=b"wrong"), dns.rcode.BADSIG),
    ],
)
def test_a_wrong_key_gets_an_unsigned_error(rig, caplog, key, error):
    (wire,) = rig.wires(signed(addition("new"), key))
    reply = unverified(wire)
    assert (reply.rcode(), reply.tsig[0].error, reply.mac) == (dns.rcode.NOTAUTH, error, b"")
    assert rig.zone.serial == 1
    assert dns.rcode.to_text(error, tsig=True) in caplog.text


def test_an_altered_request_is_badsig(rig):
    wire = signed(addition("new")).to_wire().replace(b"\3new", b"\3now")
    assert unverified(rig.wires(wire)[0]).tsig[0].error == dns.rcode.BADSIG


@pytest.mark.parametrize("skew", [-1000, 1000])
def test_a_bad_time_gets_a_signed_error_with_the_servers_clock(rig, monkeypatch, skew):
    request, now = signed(addition("new")), int(time.time())
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: now + skew)
        wire = request.to_wire()
    (answer,) = rig.wires(wire)
    reply = unverified(answer)
    signature = reply.tsig[0]
    assert (reply.rcode(), signature.error) == (dns.rcode.NOTAUTH, dns.rcode.BADTIME)
    assert signature.time_signed == now + skew
    assert now <= int.from_bytes(signature.other) <= time.time()
    assert mac_is_right(answer, request)
    assert rig.zone.serial == 1


def with_mac_of(size):
    wire = signed(addition("new")).to_wire()
    signature = unverified(wire).tsig[0]
    old, new = signature.to_wire(), signature.replace(mac=(signature.mac * 2)[:size]).to_wire()
    return wire[: -len(old) - 2] + len(new).to_bytes(2) + new


def test_short_macs_are_never_accepted(rig):
    request = with_mac_of(16)
    (wire,) = rig.wires(request)
    assert unverified(wire).tsig[0].error == dns.rcode.BADTRUNC
    assert mac_is_right(wire, unverified(request))
    for size in 0, 15, 33:
        assert unverified(rig.wires(with_mac_of(size))[0]).rcode() == dns.rcode.FORMERR
    assert rig.zone.serial == 1


def test_the_signature_must_come_last(rig):
    wire = signed(transfer_request()).to_wire()
    wire = wire[:11] + b"\2" + wire[12:] + b"\0\0\1\0\1\0\0\0\0\0\4abcd"
    assert unverified(rig.wires(wire)[0]).rcode() == dns.rcode.FORMERR


def test_a_forwarder_may_change_the_id(rig):
    wire = signed(addition("new")).to_wire()
    assert unverified(rig.wires(bytes([wire[0] ^ 1]) + wire[1:])[0]).rcode() == dns.rcode.NOERROR


def test_a_signed_query_is_answered_signed_and_truncated_to_fit(rig):
    def answer(wire, client, limit):
        reply = dns.message.make_response(dns.message.from_wire(wire))
        reply.answer = [dns.rrset.from_text(ORIGIN, 1, "IN", "TXT", "a" * 220 + " " + "b" * 220)]
        return reply.to_wire()

    rig.answer = answer
    query = signed(dns.message.make_query(ORIGIN, "TXT"))
    whole, cut = rig.ask(query), rig.ask(query, udp_limit=1400)
    assert (whole.had_tsig, bool(whole.answer)) == (True, True)
    assert (cut.had_tsig, cut.answer, cut.flags & dns.flags.TC) == (True, [], dns.flags.TC)


def test_only_the_services_own_requests_are_wanted():
    plain = dns.message.make_query(ORIGIN, "A", use_edns=0)
    notify = dns.message.make_query(ORIGIN, "SOA")
    notify.set_opcode(4)
    ours = [addition("x"), notify, transfer_request(), transfer_request(1)]
    assert all(wants(message.to_wire()) for message in ours)
    assert not any(wants(dns.message.make_response(message).to_wire()) for message in ours)
    assert not wants(plain.to_wire())
    assert wants(signed(plain).to_wire())
    assert not wants(b"")


def test_strangers_cannot_flood_the_log(rig, caplog, monkeypatch):
    wire = signed(addition("new"), replace(KEY, secret=b"wrong")).to_wire()
    monkeypatch.setattr(time, "monotonic", lambda: 5.0)
    assert all(rig.wires(wire) for _ in range(100))
    assert len(caplog.records) == 10


def outcome(rig, wire, **options):
    reply = unverified(rig.wires(wire, **options)[0])
    return reply.tsig[0].error or reply.rcode()


@pytest.fixture
def sign_at(monkeypatch):
    """Signs a message as if so many seconds before the test began."""
    now = int(time.time())

    def sign(message, ago):
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: now - ago)
            return signed(message).to_wire()

    return sign


def removal(name):
    update = new_update()
    update.delete(name)
    return update


STRANGER = ip_address("127.0.0.9")


@pytest.mark.parametrize("client", [LOOPBACK, STRANGER])
@pytest.mark.parametrize("make", [lambda: addition("new"), transfer_request])
def test_a_replay_after_a_later_request_is_badtime(rig, sign_at, make, client):
    first = sign_at(make(), 1)
    assert outcome(rig, first) == outcome(rig, sign_at(removal("new"), 0)) == dns.rcode.NOERROR
    before = rig.zone
    assert outcome(rig, first, client=client) == dns.rcode.BADTIME
    assert rig.zone is before


def test_an_update_that_comes_again_in_the_same_second_has_no_second_effect(rig, sign_at):
    doomed = addition("other")
    doomed.present("new")
    refused, added = sign_at(doomed, 0), sign_at(addition("new"), 0)
    for _ in range(2):
        assert outcome(rig, refused) == dns.rcode.NXDOMAIN
        assert outcome(rig, added) == dns.rcode.NOERROR
    assert outcome(rig, sign_at(removal("new"), 0)) == outcome(rig, added) == dns.rcode.NOERROR
    assert rig.zone.serial == 3


def test_requests_may_overtake_each_other_but_not_by_long(rig, sign_at):
    for ago in 0, 3, 1, 10:
        assert outcome(rig, sign_at(addition(f"n{ago}"), ago)) == dns.rcode.NOERROR
    assert outcome(rig, sign_at(addition("late"), 11)) == dns.rcode.BADTIME
    assert outcome(rig, sign_at(addition("slow"), 100), client=STRANGER) == dns.rcode.NOERROR


def test_the_same_bytes_may_follow_over_tcp(rig, sign_at):
    request = sign_at(transfer_request(0), 1)
    assert outcome(rig, request, udp_limit=512) == dns.rcode.NOERROR
    assert outcome(rig, sign_at(addition("new"), 0)) == outcome(rig, request) == dns.rcode.NOERROR


def test_clocks_that_are_set_back_lock_nobody_out(rig, monkeypatch):
    assert rig.ask(signed(addition("a"))).rcode() == dns.rcode.NOERROR
    earlier = time.time() - 86400
    monkeypatch.setattr(time, "time", lambda: earlier)
    assert rig.ask(signed(addition("b"))).rcode() == dns.rcode.NOERROR
