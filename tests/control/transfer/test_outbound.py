"""Transfers out and NOTIFY out, read by dnspython."""

import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import pytest

from hairpin.control.transfer import notifier
from hairpin.control.transfer.peer import Limits
from hairpin.control.zones import state
from hairpin.control.zones.spec import Remote
from support.server import zone_text
from support.shared import DATA, needs_data
from support.zones_rig import (
    KEY,
    LOOPBACK,
    ORIGIN,
    Rig,
    answer_lines,
    lines,
    listening_socket,
    numbered,
    parsed,
    read_replies,
    their_key,
    transfer_request,
)

TYPES = """
@ MX 10 Mail.EXAMPLE.org.
_sip._tcp SRV 0 0 5060 sip
old DNAME new
new NSEC old A
rp RP admin txt
x TYPE65280 \\# 2 abcd
0p9mhaveqvm6t7vbl5lop2u3t2rp3tom NSEC3 1 0 0 - 2t7b4g4vsa5smi47k61mv5bv1a22bojr A
"""
NESTED = "\n".join(f"{'a.' * depth}a TXT x" for depth in range(40))
LARGE = "large TXT " + " ".join(['"' + "x" * 255 + '"'] * 200)


def soa_line(serial):
    return f"{ORIGIN} 300 SOA ns.{ORIGIN} admin.{ORIGIN} {serial} 3600 600 86400 60"


def check_axfr(rig, expected):
    found = answer_lines(rig.replies(transfer_request()))
    assert found[0] == found[-1]
    assert " SOA " in found[0]
    assert sorted(found[1:]) == sorted(expected)


@pytest.mark.parametrize(
    "records",
    ["", TYPES, numbered(2000), f"{numbered(900)}\n{LARGE}\nlarge MX 1 large\nz NS large", NESTED],
    ids=["tiny", "types", "many messages", "a record over 16 KB", "nested names"],
)
def test_axfr_gives_the_file(tmp_path, records):
    text = zone_text(records=records)
    with Rig(tmp_path, text) as rig:
        check_axfr(rig, lines(parsed(text)))


def test_a_name_with_more_records_than_a_message_holds_is_split(tmp_path):
    records = "\n".join(f"big {kind} {n} m{n}.big" for kind in ("MX", "RT") for n in range(1200))
    text = zone_text(records=records)
    with Rig(tmp_path, text) as rig:
        check_axfr(rig, lines(parsed(text)))


def test_only_a_lone_record_takes_a_message_far_past_the_reach_of_pointers(tmp_path):
    with Rig(tmp_path, zone_text(records=f"{numbered(2000)}\n{LARGE}")) as rig:
        wires = rig.wires(transfer_request())
    assert [int.from_bytes(wire[6:8]) for wire in wires if len(wire) > 32768] == [1]
    assert int.from_bytes(wires[0][6:8]) > 1


def test_newer_types_keep_their_names_whole(tmp_path):
    with Rig(tmp_path, zone_text(records=TYPES)) as rig:
        (wire,) = rig.wires(transfer_request())
    for label in b"\3sip", b"\3new", b"\3old", b"\3txt":
        assert label + b"\7example\3org\0" in wire


def test_the_question_is_echoed_in_its_own_case(tmp_path):
    with Rig(tmp_path) as rig:
        assert b"\7eXaMpLe\3ORG" in rig.wires(transfer_request(origin="eXaMpLe.ORG."))[0]


def test_a_transfer_shows_one_version_while_updates_go_on(tmp_path):
    with Rig(tmp_path, zone_text(records=numbered(1500))) as rig:
        before, request = lines(rig.zone), transfer_request()
        stream = rig.service.handle(request.to_wire(), LOOPBACK, None)
        first = next(stream)
        rig.add("zzz")
        assert set(answer_lines(read_replies([first, *stream], request))) == before
        check_axfr(rig, lines(rig.zone))


def test_ixfr_lists_updates_and_reloads_in_order_across_a_restart(tmp_path):
    with Rig(tmp_path) as rig:
        rig.add("new")
        assert not rig.reload(zone_text(serial=7, records="www A 192.0.2.81")).errors
        rig.restart()
        steps = [
            *(soa_line(1), soa_line(2), f"new.{ORIGIN} 300 A 192.0.2.1"),
            *(soa_line(2), f"www.{ORIGIN} 300 A 192.0.2.80"),
            *(soa_line(7), f"www.{ORIGIN} 300 A 192.0.2.81"),
        ]
        for serial, expected in (1, steps), (2, steps[3:]):
            for udp_limit in None, 512:
                found = answer_lines(rig.replies(transfer_request(serial), udp_limit=udp_limit))
                assert found == [soa_line(7), *expected, soa_line(7)]


def test_ixfr_without_a_history_gives_the_whole_zone_or_just_the_soa(tmp_path):
    with Rig(tmp_path, zone_text(serial=5)) as rig:
        assert set(answer_lines(rig.replies(transfer_request(2**32 - 9)))) == lines(rig.zone)
        for serial, udp_limit in (5, None), (6, None), (1, 512):
            found = answer_lines(rig.replies(transfer_request(serial), udp_limit=udp_limit))
            assert found == [soa_line(5)]
        rig.add("long", "TXT", " ".join(["x" * 200] * 3))
        assert answer_lines(rig.replies(transfer_request(5), udp_limit=512)) == [soa_line(6)]


def test_the_history_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(state, "MAX_HISTORY_CHANGES", 3)
    with Rig(tmp_path) as rig:
        for number in range(5):
            rig.add(f"n{number}")
        assert answer_lines(rig.replies(transfer_request(3)))[1] == soa_line(3)
        assert set(answer_lines(rig.replies(transfer_request(2)))) == lines(rig.zone)


def test_a_file_that_changes_under_one_serial_ends_the_history(tmp_path):
    with Rig(tmp_path) as rig:
        rig.reload(zone_text(serial=2, records="a A 192.0.2.1"))
        report = rig.reload(zone_text(serial=2, records="b A 192.0.2.1"))
        assert "secondaries will not fetch it" in report.warnings[0]
        assert set(answer_lines(rig.replies(transfer_request(1)))) == lines(rig.zone)


def test_requests_that_cannot_be_served_say_why(tmp_path):
    with Rig(tmp_path) as rig:
        assert rig.ask(transfer_request(), udp_limit=512).rcode() == dns.rcode.NOTIMP
        assert rig.ask(transfer_request(origin="org.")).rcode() == dns.rcode.NOTAUTH
        assert rig.ask(dns.message.make_query(ORIGIN, "IXFR")).rcode() == dns.rcode.FORMERR
    with Rig(tmp_path, "broken") as rig:
        assert rig.ask(transfer_request()).rcode() == dns.rcode.SERVFAIL


@needs_data
def test_the_roots_axfr_is_no_larger_than_nsds(tmp_path):
    file = DATA / "root" / "root-2026010500.zone"
    with Rig(tmp_path, origin=b"\0", file=file) as rig:
        wires = rig.wires(transfer_request(origin="."))
    print(f"{sum(map(len, wires)):,} bytes in {len(wires)} messages")
    assert sum(map(len, wires)) <= 1_329_400
    records = sum(len(rrset.rdatas) for _, rrset in rig.zone.rrsets())
    assert sum(int.from_bytes(wire[6:8]) for wire in wires) == records + 1


def test_notify_is_signed_and_repeated_until_it_is_answered(tmp_path, monkeypatch):
    monkeypatch.setattr(notifier, "RETRY_DELAYS", (0.01,) * 1000)
    with listening_socket() as sock:
        remote = Remote(LOOPBACK, sock.getsockname()[1], KEY)

        def receive():
            wire, sender = sock.recvfrom(2000)
            return dns.message.from_wire(wire, keyring=their_key()), sender

        with Rig(tmp_path, notify=(remote,), limits=Limits(datagram=0.3)) as rig:
            first, _ = receive()
            assert (first.opcode(), first.had_tsig) == (dns.opcode.NOTIFY, True)
            assert first.flags & dns.flags.AA
            assert receive()[0].answer[0][0].serial == 1
            rig.add("new")
            while (found := receive())[0].answer[0][0].serial != 2:
                pass
            sock.settimeout(1)
            with pytest.raises(TimeoutError):
                for _ in range(20):
                    sock.sendto(dns.message.make_response(found[0]).to_wire(), found[1])
                    found = receive()
