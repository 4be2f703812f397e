"""RFC 2136, section by section."""

from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address, ip_network

import dns.edns
import dns.message
import dns.rcode
import dns.rdata
import dns.update
import pytest

from hairpin.control.zones.spec import Grant
from support.server import zone_text
from support.zones_rig import KEY, ORIGIN, Rig, addition, lines, new_update, reason, their_key

RECORDS = """
www A 192.0.2.80
www A 192.0.2.81
www TXT "hello"
alias CNAME www
mail MX 10 Post.Example.Org.
a.empty A 192.0.2.9
*.wild A 192.0.2.10
@ TXT "apex"
"""
SIGNATURE = "RRSIG SOA 13 2 300 20300101000000 20200101000000 1 example.org. AAAA"


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path, zone_text(records=RECORDS)) as rig:
        yield rig


def update_of(*steps):
    update = new_update()
    update.use_edns(0)
    for action, *arguments in steps:
        getattr(update, action)(*arguments)
    return update


def short(found):
    return {line.replace(f".{ORIGIN}", "") for line in found if " SOA " not in line}


@pytest.mark.parametrize(
    ("prerequisites", "rcode"),
    [
        ([("present", "www")], "NOERROR"),
        ([("present", "none")], "NXDOMAIN"),
        ([("present", "empty")], "NXDOMAIN"),
        ([("present", "x.wild")], "NXDOMAIN"),
        ([("absent", "empty")], "NOERROR"),
        ([("absent", "WWW")], "YXDOMAIN"),
        ([("present", "www", "A")], "NOERROR"),
        ([("present", "alias", "A")], "NXRRSET"),
        ([("absent", "www", "AAAA")], "NOERROR"),
        ([("absent", "www", "TXT")], "YXRRSET"),
        ([("present", "www", "A", "192.0.2.81", "192.0.2.80")], "NOERROR"),
        ([("present", "www", "A", "192.0.2.80")], "NXRRSET"),
        ([("present", "www", "A", "192.0.2.80", "192.0.2.81", "192.0.2.82")], "NXRRSET"),
        ([("present", "mail", "MX", "10 post.example.org.")], "NOERROR"),
        ([("present", "www", "TXT", "HELLO")], "NXRRSET"),
        ([("present", "www"), ("absent", "alias")], "YXDOMAIN"),
        ([("present", "www.example.com.")], "NOTZONE"),
    ],
)
def test_prerequisites_decide_whether_anything_changes(rig, prerequisites, rcode):
    reply = rig.ask(update_of(*prerequisites, ("add", "new", 60, "A", "192.0.2.1")))
    assert reply.rcode().name == rcode
    assert ("new 60 A 192.0.2.1" in short(lines(rig.zone))) == (rcode == "NOERROR")


WWW = {"www 300 A 192.0.2.80", "www 300 A 192.0.2.81"}


@pytest.mark.parametrize(
    ("steps", "removed", "added"),
    [
        ([("add", "New", 60, "A", "192.0.2.1")], set(), {"new 60 A 192.0.2.1"}),
        ([("add", "www", 300, "A", "192.0.2.80")], set(), set()),
        ([("add", "mail", 300, "MX", "10 POST")], set(), set()),
        ([("add", "www", 9, "A", "192.0.2.80")], WWW, {w.replace("300", "9") for w in WWW}),
        ([("delete", "www", "A", "192.0.2.80")], {"www 300 A 192.0.2.80"}, set()),
        ([("delete", "mail", "MX", "10 post")], {"mail 300 MX 10 Post.Example.Org."}, set()),
        ([("delete", "www", "A")], WWW, set()),
        ([("delete", "www")], WWW | {'www 300 TXT "hello"'}, set()),
        ([("delete", "none")], set(), set()),
        ([("add", "t", 1, "A", "192.0.2.1"), ("delete", "t")], set(), set()),
        ([("replace", "www", 300, "A", "192.0.2.1")], WWW, {"www 300 A 192.0.2.1"}),
        ([("add", "www", 300, "CNAME", "ns")], set(), set()),
        ([("add", "alias", 300, "A", "192.0.2.1")], set(), set()),
        ([("add", "alias", 300, "CNAME", "ns")], {"alias 300 CNAME www"}, {"alias 300 CNAME ns"}),
        ([("add", "d", 1, "DNAME", "a."), ("add", "d", 1, "DNAME", "b.")], set(), {"d 1 DNAME b."}),
        ([("delete", "@")], {f'{ORIGIN} 300 TXT "apex"'}, set()),
        ([("delete", "@", "NS"), ("delete", "@", "SOA")], set(), set()),
        ([("delete", "@", "NS", "ns")], set(), set()),
        ([("delete", "@", "SOA", "ns admin 1 3600 600 86400 60")], set(), set()),
        (
            [("add", "@", 300, "NS", "www"), ("delete", "@", "NS", "ns")],
            {f"{ORIGIN} 300 NS ns"},
            {f"{ORIGIN} 300 NS www"},
        ),
        ([("add", "@", 300, "SOA", "ns other 1 1 1 1 1")], set(), set()),
        ([("add", "www", 300, "SOA", "ns other 9 1 1 1 1")], set(), set()),
    ],
)
def test_changes_follow_the_rules_and_move_the_serial(rig, steps, removed, added):
    before = short(lines(rig.zone))
    assert rig.ask(update_of(*steps)).rcode() == dns.rcode.NOERROR
    after = short(lines(rig.zone))
    assert (before - after, after - before) == (removed, added)
    assert rig.zone.serial == (2 if removed or added else 1)
    served = lines(rig.zone)
    rig.restart()
    assert lines(rig.zone) == served


def test_a_newer_soa_sets_the_serial(rig):
    rig.add("@", "SOA", "ns admin 2000 1 2 3 4")
    assert rig.zone.serial == 2000


def test_the_serial_wraps_past_zero(tmp_path):
    with Rig(tmp_path, zone_text(serial=2**32 - 1)) as rig:
        rig.add("new")
        assert rig.zone.serial == 1


@pytest.mark.parametrize(
    ("step", "rcode", "cause"),
    [
        (("add", "www.example.com.", 1, "A", "192.0.2.1"), "NOTZONE", "outside the zone"),
        (("add", "x", 1, dns.rdata.GenericRdata(1, 1, b"abc")), "FORMERR", "wrong length"),
        (("add", "x", 1, dns.rdata.GenericRdata(1, 16, b"\5ab")), "FORMERR", "not valid"),
        (("add", "x", 1, dns.rdata.GenericRdata(1, 252, b"")), "FORMERR", "class and type"),
        (("delete", "www", dns.rdata.GenericRdata(1, 2, b"")), "FORMERR", "needs its data"),
        (("add", "@", 1, "RRSIG", SIGNATURE[6:]), "REFUSED", "cannot be signed"),
        (("add", "x", 1, dns.rdata.GenericRdata(1, 999, bytes(64001))), "REFUSED", "64,000"),
    ],
)
def test_one_bad_change_stops_them_all(rig, step, rcode, cause):
    reply = rig.ask(update_of(("add", "first", 1, "A", "192.0.2.1"), step))
    assert (reply.rcode().name, rig.zone.serial) == (rcode, 1)
    assert cause in reason(reply)


def raw(rtype, data):
    return dns.rdata.GenericRdata(1, rtype, data)


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        ([("*.w", "NS", "ns")], "wildcard"),
        ([("n", raw(35, b"\0\1\0\1\1u\3sip\4!a(!\0"))], "bad pattern"),
        ([("d", raw(49, b""))], "DHCID"),
        ([("k", raw(48, b"\1\1\3\15"))], "DNSKEY"),
        ([("_dns", raw(64, b"\0\1\1a\0\0\1\0\3\2h2\0\7\0\2/q"))], "dohpath"),
        ([("d", "DNAME", "www"), ("d", "NS", "ns")], "beside a delegation"),
        ([("a.b.d", "A", "192.0.2.1"), ("d", "DNAME", "www")], "is above a.b.d."),
        ([("d", "DNAME", "www"), ("a.b.d", "A", "192.0.2.1")], "is above a.b.d."),
    ],
)
def test_what_would_stop_secondaries_is_refused_with_the_reason(rig, records, cause):
    *first, last = steps = [("add", name, 1, *data) for name, *data in records]
    together = rig.ask(update_of(*steps))
    assert rig.ask(update_of(*first)).rcode() == dns.rcode.NOERROR
    before = rig.zone
    for reply in together, rig.ask(update_of(last)):
        assert reply.rcode() == dns.rcode.REFUSED
        assert cause in reason(reply)
    assert rig.zone is before


def test_it_is_the_result_of_an_update_that_is_judged(rig):
    rig.add("a.d")
    steps = ("add", "d", 1, "DNAME", "www"), ("delete", "a.d")
    assert rig.ask(update_of(*steps)).rcode() == dns.rcode.NOERROR


def test_a_set_cannot_outgrow_a_message(rig):
    def grow(byte):
        return rig.ask(update_of(("add", "x", 1, dns.rdata.GenericRdata(1, 999, byte * 40000))))

    assert grow(b"a").rcode() == dns.rcode.NOERROR
    reply = grow(b"b")
    assert reply.rcode() == dns.rcode.REFUSED
    assert "65,535 bytes" in reason(reply)


def test_a_signed_zone_is_refused_with_the_reason(tmp_path, caplog):
    with Rig(tmp_path, zone_text(records=f"@ {SIGNATURE}")) as rig:
        reply = rig.ask(addition("new"))
    assert reply.rcode() == dns.rcode.REFUSED
    assert reply.extended_errors()[0].code == dns.edns.EDECode.NOT_SUPPORTED
    assert "signed" in reason(reply)
    assert "the zone is signed" in caplog.text


def test_other_zones_and_edns_versions_are_turned_down(rig):
    assert rig.ask(dns.update.UpdateMessage("www.example.org.")).rcode() == dns.rcode.NOTAUTH
    assert rig.ask(dns.update.UpdateMessage(ORIGIN, "CH")).rcode() == dns.rcode.NOTAUTH
    update = addition("new")
    update.use_edns(1)
    assert rig.ask(update).rcode() == dns.rcode.BADVERS


NEAR = ip_network("192.0.2.0/24")


@pytest.mark.parametrize(
    ("grants", "client", "signed", "allowed"),
    [
        ((), "127.0.0.1", False, False),
        ((), "127.0.0.1", True, False),
        ((Grant(),), "127.0.0.1", False, False),
        ((Grant(NEAR),), "192.0.2.7", False, True),
        ((Grant(NEAR),), "192.0.2.7", True, True),
        ((Grant(NEAR),), "::ffff:192.0.2.7", False, True),
        ((Grant(NEAR),), "2001:db8::7", False, False),
        ((Grant(None, KEY),), "198.51.100.1", True, True),
        ((Grant(None, KEY),), "198.51.100.1", False, False),
        ((Grant(NEAR, KEY),), "192.0.2.7", True, True),
        ((Grant(NEAR, KEY),), "192.0.2.7", False, False),
        ((Grant(NEAR, KEY),), "198.51.100.1", True, False),
    ],
)
def test_only_those_granted_may_update_or_transfer(tmp_path, grants, client, signed, allowed):
    with Rig(tmp_path, allow_update=grants, allow_transfer=grants) as rig:
        for request in addition("new"), dns.message.make_query(ORIGIN, "AXFR"):
            if signed:
                request.use_tsig(their_key())
            reply = rig.ask(request, client=ip_address(client))
            assert reply.rcode().name == ("NOERROR" if allowed else "REFUSED")
        assert (rig.zone.serial == 2, bool(reply.answer)) == (allowed, allowed)


def test_a_stranger_learns_nothing_from_prerequisites(rig):
    reply = rig.ask(update_of(("absent", "www")), client=ip_address("192.0.2.7"))
    assert reply.rcode() == dns.rcode.REFUSED


def test_updates_at_once_are_all_kept(rig):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(rig.add, [f"n{number}" for number in range(40)]))
    rig.restart()
    assert rig.zone.serial == 41
    assert {f"n{number} 300 A 192.0.2.1" for number in range(40)} <= short(lines(rig.zone))


def test_an_update_that_cannot_be_served_is_not_kept(rig):
    rig.add("kept")
    rig.fault = MemoryError("no room")
    reply = rig.ask(addition("lost"))
    assert reply.rcode() == dns.rcode.SERVFAIL
    assert "no room" in reason(reply)
    rig.fault = None
    rig.restart()
    assert rig.zone.serial == 2
