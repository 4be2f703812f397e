"""Following a scripted primary, which behaves and misbehaves."""

import itertools
import socket
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from ipaddress import ip_address

import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import dns.rdata
import dns.rrset
import pytest

from hairpin.control.transfer.inbound import fetch
from hairpin.control.transfer.peer import Connections, Limits
from hairpin.control.zones.serial import is_newer
from hairpin.control.zones.spec import Grant, Remote
from support.server import eventually, free_port, zone_text
from support.zones_rig import (
    KEY,
    LOOPBACK,
    ORIGIN,
    WIRE_ORIGIN,
    Primary,
    Rig,
    addition,
    answer_lines,
    axfr_records,
    lines,
    numbered,
    parsed,
    soa_of,
    their_key,
    transfer_request,
    transfer_wires,
)

SECOND = zone_text(serial=2, records=numbered(60))


def notify(key=None):
    message = dns.message.make_query(ORIGIN, "SOA", flags=dns.flags.AA)
    message.set_opcode(dns.opcode.NOTIFY)
    if key:
        message.use_tsig(their_key(key))
    return message


def with_timers(timers, **options):
    return zone_text(**options).replace("3600 600 86400", timers)


def refuse(query, rcode=dns.rcode.REFUSED):
    reply = dns.message.make_response(query)
    reply.set_rcode(rcode)
    return [reply.to_wire()]


@pytest.fixture
def primary():
    with Primary(key=KEY) as primary:
        yield primary


@pytest.fixture
def rig(tmp_path, primary):
    with Rig(tmp_path, primaries=(primary.remote,)) as rig:
        rig.reach(1)
        yield rig


def follow(rig, primary):
    assert rig.ask(notify(primary.key)).rcode() == dns.rcode.NOERROR
    rig.reach(soa_of(primary.versions[-1])[0].serial)
    assert lines(rig.zone) == lines(primary.versions[-1])


def fails_with(rig, cause):
    before = rig.zone
    rig.ask(notify(KEY))
    eventually(lambda: rig.error)
    assert cause in rig.error
    assert rig.zone is before


@pytest.mark.parametrize(
    ("serial", "than", "expected"),
    [
        (1, 0, True),
        (0, 1, False),
        (5, 5, False),
        (0, 2**32 - 1, True),
        (2**31 - 1, 0, True),
        (2**31, 0, False),
        (0, 2**31, False),
    ],
)
def test_serials_compare_as_in_rfc_1982(serial, than, expected):
    assert is_newer(serial, than) == expected


@pytest.mark.parametrize("per_message", [1, 2, 1000])
def test_notify_brings_several_steps_by_ixfr(rig, primary, per_message):
    primary.per_message = per_message
    primary.offer(SECOND)
    primary.offer(zone_text(serial=3, records=numbered(60, start=30) + "\nns 9 TXT x"))
    follow(rig, primary)
    assert primary.asked == ["SOA", "AXFR", "SOA", "IXFR"]
    onward = answer_lines(rig.replies(transfer_request(1)))
    assert sum(" SOA " in line for line in onward) == 4


def test_a_serial_that_wraps_is_followed(tmp_path):
    with (
        Primary(zone_text(serial=2**32 - 1)) as primary,
        Rig(tmp_path, primaries=(primary.remote,)) as rig,
    ):
        rig.reach(2**32 - 1)
        for serial in 0, 3:
            primary.offer(zone_text(serial=serial, records=f"www TXT {serial}"))
            follow(rig, primary)
        assert primary.asked.count("IXFR") == 2


def test_an_older_serial_is_not_followed(rig, primary):
    primary.offer(zone_text(serial=2**32 - 1))
    fails_with(rig, "not newer than 1")


def test_ixfr_may_be_answered_with_the_whole_zone(rig, primary):
    primary.versions = [parsed(SECOND)]
    follow(rig, primary)
    assert primary.asked == ["SOA", "AXFR", "SOA", "IXFR"]


@pytest.mark.parametrize("rcode", [dns.rcode.NOTIMP, dns.rcode.FORMERR, dns.rcode.REFUSED, None])
def test_ixfr_not_available_falls_back_to_axfr(rig, primary, rcode):
    primary.offer(SECOND)
    primary.on_transfer(lambda query: refuse(query, rcode) if rcode else [], kinds=["IXFR"])
    follow(rig, primary)
    assert primary.asked == ["SOA", "AXFR", "SOA", "IXFR", "AXFR"]


def test_an_ixfr_that_does_not_fit_falls_back_to_axfr(rig, primary):
    primary.versions = [parsed(zone_text(records="never A 192.0.2.1")), parsed(SECOND)]
    follow(rig, primary)
    assert primary.asked == ["SOA", "AXFR", "SOA", "IXFR", "AXFR"]


def test_a_record_over_16_kb_comes_whole(rig, primary):
    primary.offer(zone_text(serial=2, records="large TXT " + " ".join(["x" * 255] * 240)))
    follow(rig, primary)


def test_duplicates_mixed_ttls_and_strays_are_treated_as_in_a_file(tmp_path, primary):
    soa, *rest = axfr_records(primary.versions[0])
    extra = [
        dns.rrset.from_text(f"WWW.{ORIGIN}", 7, "IN", "A", "192.0.2.80"),
        dns.rrset.from_text("www.example.com.", 7, "IN", "A", "192.0.2.80"),
    ]
    primary.on_transfer(lambda query: transfer_wires(query, [soa, *extra, *rest], 2))
    with Rig(tmp_path, primaries=(primary.remote,)) as rig:
        rig.reach(1)
        assert lines(rig.zone) == lines(parsed(zone_text(records="www 7 A 192.0.2.80")))


@pytest.mark.parametrize("ttl", [7, 9000])
def test_a_record_with_another_ttl_lowers_its_set_only_while_it_is_there(rig, primary, ttl):
    """RFC 2181 section 5.2, and then as NSD and BIND have it."""
    guest = [dns.rrset.from_text(f"www.{ORIGIN}", ttl, "IN", "A", "192.0.2.81")]
    for serial, removed, added, expected in (2, [], guest, min(ttl, 300)), (3, guest, [], 300):
        primary.offer(zone_text(serial=serial))
        old, new = map(soa_of, primary.versions[-2:])
        step = [new, old, *removed, new, *added, new]
        primary.on_transfer(partial(transfer_wires, records=step, per_message=9))
        rig.ask(notify(KEY))
        rig.reach(serial)
        rig.restart()
        assert f"www.{ORIGIN} {expected} A 192.0.2.80" in lines(rig.zone)
        assert f"www.{ORIGIN} {expected} A 192.0.2.80" in answer_lines(
            rig.replies(transfer_request())
        )
    onward = [line for line in answer_lines(rig.replies(transfer_request(2))) if " A " in line]
    assert (f"www.{ORIGIN} 300 A 192.0.2.80" in onward) == (ttl < 300)


def test_up_to_99_messages_in_a_row_may_be_unsigned(rig, primary):
    primary.offer(SECOND)
    primary.on_transfer(
        lambda query: transfer_wires(
            query, primary.records(query), 1, lambda number, last: last or number % 100 == 0
        )
    )
    follow(rig, primary)


def altered(wires):
    return [wire.replace(b"\3h30", b"\3bad") for wire in wires]


def other_record(rtype, data, name=f"x.{ORIGIN}", rclass=1):
    return dns.rrset.from_rdata(name, 1, dns.rdata.GenericRdata(rclass, rtype, data))


def ends(number, last):
    return last or number == 0


FAULTS = {
    "cut short": lambda q, r: transfer_wires(q, r, 5)[:-1],
    "BADSIG": lambda q, r: altered(transfer_wires(q, r, 5)),
    "the message was altered": lambda q, r: altered(transfer_wires(q, r, 5, ends)),
    "the secrets differ": lambda q, r: (w := transfer_wires(q, r, 5))[:3] + w[4:],
    "its reply is not signed": lambda q, r: transfer_wires(q, r, 5, lambda n, last: n > 0),
    "last message is not signed": lambda q, r: transfer_wires(q, r, 5, lambda n, last: not last),
    "more than 99 messages": lambda q, r: transfer_wires(q, r, 1, ends),
    "does not begin with": lambda q, r: transfer_wires(q, r[1:], 5),
    "SOA records differ": lambda q, r: transfer_wires(
        q, [*r[:-1], soa_of(parsed(zone_text(serial=3)))], 5
    ),
    "records follow": lambda q, r: transfer_wires(q, [*r, r[1]], 1000),
    "wrong length": lambda q, r: transfer_wires(q, [r[0], other_record(1, b"abc"), *r[1:]], 5),
    "class IN": lambda q, r: transfer_wires(q, [r[0], other_record(99, b"", rclass=3), *r[1:]], 5),
    "does not match": lambda q, r: [bytes([w[0] ^ 1]) + w[1:] for w in transfer_wires(q, r, 5)],
    "no records": lambda q, r: refuse(q, dns.rcode.NOERROR) * 3,
    "it replied REFUSED": lambda q, r: refuse(q),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_bad_transfer_is_named_and_leaves_the_last_good_zone(rig, primary, cause):
    primary.offer(SECOND)
    records = axfr_records(primary.versions[-1])
    primary.on_transfer(lambda query: FAULTS[cause](query, records))
    fails_with(rig, cause)
    rig.restart()
    assert rig.zone.serial == 1
    primary.script = primary.behave
    follow(rig, primary)
    eventually(lambda: not rig.error)


@pytest.mark.parametrize(
    ("limits", "pause", "cause"),
    [
        (Limits(records=500), 0, "limit of 500 records"),
        (Limits(size=9000), 0, "limit of 9,000 bytes"),
        (Limits(seconds=0.3), 0.02, "limit of 0.3 s"),
        (Limits(silence=0.2), 60, "nothing for 0.2 s"),
    ],
)
def test_an_endless_transfer_meets_a_limit(tmp_path, limits, pause, cause):
    def endless(query):
        head, body = transfer_wires(query, axfr_records(parsed(SECOND))[:40], 20)
        for wire in itertools.chain([head], itertools.repeat(body, 10_000)):
            yield wire
            if primary.closing.wait(pause):
                return

    with Primary() as primary:
        primary.on_transfer(endless)
        with Rig(tmp_path, primaries=(primary.remote,), limits=limits) as rig:
            assert cause in eventually(lambda: rig.error)
            assert rig.zone.serial is None


def test_dead_and_lagging_primaries_do_not_hide_a_newer_one(tmp_path):
    with Primary() as lagging, Primary() as leading:
        primaries = Remote(LOOPBACK, free_port()), lagging.remote, leading.remote
        with Rig(tmp_path, primaries=primaries) as rig:
            rig.reach(1)
            leading.offer(SECOND)
            follow(rig, leading)
            assert not rig.error


def test_notify_needs_a_primary_with_its_key_or_a_grant(tmp_path, primary):
    grant = Grant(None, replace(KEY, name=b"\5other\0"))
    stranger = ip_address("192.0.2.7")
    settings = {"primaries": (primary.remote,), "allow_notify": (grant,)}
    with Rig(tmp_path, keys=(KEY, grant.key), **settings) as rig:
        assert rig.ask(notify()).rcode() == dns.rcode.REFUSED
        assert rig.ask(notify(KEY), client=stranger).rcode() == dns.rcode.REFUSED
        assert rig.ask(notify(grant.key), client=stranger).rcode() == dns.rcode.NOERROR
        assert rig.ask(addition("new")).rcode() == dns.rcode.REFUSED


def test_the_soas_timers_refresh_expire_and_revive(tmp_path):
    with (
        Primary(with_timers("1 1 3")) as primary,
        Rig(tmp_path, primaries=(primary.remote,)) as rig,
    ):
        rig.reach(1)
        primary.offer(with_timers("1 1 3", serial=2))
        rig.reach(2)
        primary.script = refuse
        rig.reach(None)
        assert "expired" in rig.error
        assert rig.ask(transfer_request()).rcode() == dns.rcode.SERVFAIL
        held = rig.service.version(rig.zone.origin)
        primary.script = primary.behave
        rig.reach(2)
        assert rig.zone is held


def test_a_restart_serves_from_disk_until_the_expiry(rig, primary, monkeypatch):
    clock = time.time

    def restart_after(seconds):
        monkeypatch.setattr(time, "time", lambda: clock() + seconds)
        return rig.restart().zones[0]

    restart_after(50_000)
    eventually(lambda: rig.status.loaded_at > clock() + 40_000)
    eventually(lambda: not rig.error)
    primary.script = refuse
    assert lines(restart_after(50_000 + 86_000)) == lines(primary.versions[0])
    assert restart_after(50_000 + 87_000).serial is None
    primary.script = primary.behave
    primary.versions = [parsed(zone_text(serial=2**32 - 5))]
    follow(rig, primary)  # once expired, an older serial will do


def test_a_damaged_copy_is_fetched_again(rig, primary):
    rig.__exit__()
    rig.journal.write_bytes(rig.journal.read_bytes()[:-9])
    assert "snapshot is damaged" in rig.restart().warnings[0]
    rig.reach(1)
    assert primary.asked == ["SOA", "AXFR"] * 2


def test_a_zone_removed_during_a_transfer_stays_removed(rig, primary):
    def remove_first(query):
        rig.specs = []
        rig.reload()
        return primary.behave(query)

    journal = rig.journal.read_bytes()
    primary.offer(SECOND)
    primary.on_transfer(remove_first)
    rig.ask(notify(KEY))
    eventually(lambda: rig.published[-1] == [])
    time.sleep(0.3)
    assert (rig.published[-1], rig.journal.read_bytes()) == ([], journal)


@pytest.mark.parametrize("manner", ["answers again", "hangs up", "ignores it", "sent too much"])
def test_a_connection_is_used_for_a_second_transfer_if_the_primary_lets_it(manner):
    accepted = []

    def serve(sock):
        with suppress(OSError), sock, sock.makefile("rb") as stream:
            while wire := stream.read(int.from_bytes(stream.read(2))):
                query = dns.message.from_wire(wire)
                (reply,) = transfer_wires(query, axfr_records(parsed(zone_text())), 100)
                if manner == "sent too much" and served.is_set() and sock is accepted[0]:
                    reply = bytes([reply[0] ^ 1]) + reply[1:]
                sock.sendall(len(reply).to_bytes(2) + reply)
                if manner == "hangs up" or (manner == "ignores it" and not stream.read()):
                    return

    def accept():
        with suppress(OSError):
            while True:
                accepted.append(listener.accept()[0])
                threading.Thread(target=serve, args=accepted[-1:], daemon=True).start()

    served, kept = threading.Event(), Connections(lambda: None)
    with socket.create_server(("127.0.0.1", 0)) as listener, closing(kept):
        threading.Thread(target=accept, daemon=True).start()
        remote = Remote(LOOPBACK, listener.getsockname()[1])
        limits = Limits(connect=1 if manner == "ignores it" else 30)
        for _ in range(2):
            received = fetch(remote, WIRE_ORIGIN, None, limits, False, kept=kept)
            assert lines(received.zone) == lines(parsed(zone_text()))
            served.set()
        listener.shutdown(socket.SHUT_RDWR)
    assert len(accepted) == (1 if manner == "answers again" else 2)
