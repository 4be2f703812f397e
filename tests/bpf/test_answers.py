"""The table of cases through kernel test runs and the native build, and replies at their limits."""

import struct

import dns.dnssec
import dns.edns
import dns.flags
import dns.message
import dns.rcode
import pytest

from hairpin.compiler.store import image as images
from hairpin.compiler.store.image import compile_image
from hairpin.compiler.store.layout import CHUNK, Outcome
from hairpin.compiler.zone.name import from_text
from hairpin.compiler.zone.zone import Zone
from hairpin.control.kernel import programs
from support import cases
from support.tiers import Tiers, content, lines, make_query, zones_of

APEX = "$ORIGIN t.\n$TTL 60\n@ SOA ns h 1 1 1 1 1\n@ NS ns\n"


@pytest.fixture(scope="module")
def image():
    return compile_image(zones_of(*cases.ZONES))


@pytest.fixture
def served(tiers, image):
    tiers.show(image)
    return tiers


@pytest.mark.parametrize("case", cases.CASES.values(), ids=cases.CASES)
def test_case(served, case):
    query = make_query(cases.spelt(case.name), case.rdtype, case.size)
    for family, tags in ((4, 0), (6, 0), (4, 1), (6, 2)):
        reply = served.ask(query, family, tags)
        assert reply.outcome == case.outcome
        cases.check(case, query, reply.wire)
    cases.check(case, query, served.resolve(query))


def test_a_store_too_large_for_one_value_gives_the_same_replies(image, monkeypatch):
    monkeypatch.setattr(programs, "FLAT_LIMIT", 0)
    hosts = "".join(f"h{n} A 10.0.{n >> 8}.{n & 255}\n" for n in range(45_000))
    with Tiers() as tiers:
        tiers.show(image)
        for case in cases.CASES.values():
            query = make_query(cases.spelt(case.name), case.rdtype, case.size)
            cases.check(case, query, tiers.ask_quickly(query).wire)
        # These lie in several chunks, and some cells straddle the end of one.
        tiers.serve(APEX + hosts)
        assert tiers.image.used > 3 * CHUNK
        template = make_query("h.t.")
        for n in range(45_000):
            label = f"h{n}".encode()
            reply = tiers.ask_quickly(template[:12] + bytes([len(label)]) + label + template[14:])
            assert reply.wire[-15:-11] == bytes([10, 0, n >> 8, n & 255])


def test_many_dnames_to_a_large_subtree_share_one_allowance(tiers, monkeypatch):
    monkeypatch.setattr(images, "MAX_MIRRORED_IN_ALL", 100)
    tiers.serve(APEX + "$GENERATE 1-40 $.m A 192.0.2.$\n$GENERATE 1-9 d$ DNAME m\n")
    replies = [tiers.ask(make_query(f"7.d{n}.t.")) for n in range(1, 10)]
    assert [reply.from_kernel for reply in replies] == [True] * 2 + [False] * 7
    assert all("7.m.t. 60 A 192.0.2.7" in lines(reply.message.answer) for reply in replies)


def test_sibling_glue_is_dropped_set_by_set_without_tc(served):
    counts = []
    for size in range(512, 800, 7):
        reply = served.ask(make_query("x.sibling.example.org.", size=size))
        assert (reply.outcome, reply.message.flags) == (Outcome.REFERRAL, dns.flags.QR)
        assert len(reply.message.authority) == 12
        assert size - 28 < len(reply.wire) <= size or len(reply.message.additional) == 24
        counts.append(len(reply.message.additional))
    assert counts[0] < counts[-1] == 24


def text_zone(length):
    """The reply to `x.t. TXT` with EDNS has exactly `length` bytes."""
    whole, rest = divmod(length - 12 - 9 - 12 - 11 - 1, 256)
    return APEX + "x TXT " + f"{'a' * 255} " * whole + f'"{"b" * rest}"\n'


@pytest.mark.parametrize(
    ("size", "path_limit", "fits"),
    [
        (1232, 1400, 1232),
        (700, 1400, 700),
        (100, 1400, 512),
        (4096, 1400, 1400),
        (4096, 1252, 1252),
    ],
)
def test_exactly_the_size_is_whole_and_one_byte_more_is_truncated(tiers, size, path_limit, fits):
    tiers.configure(limit=path_limit)
    query = make_query("x.t.", "TXT", size)
    tiers.serve(text_zone(fits))
    whole = tiers.ask(query)
    assert (whole.outcome, len(whole.wire)) == (Outcome.ANSWER, fits)
    tiers.serve(text_zone(fits + 1))
    cut = tiers.ask(query)
    assert (cut.outcome, cut.message.answer, cut.message.edns) == (Outcome.TRUNCATED, [], 0)
    assert cut.message.flags & dns.flags.TC
    assert cut.wire == tiers.resolve(query)
    assert len(tiers.userspace(query, tcp=True).wire) == fits + 1


def test_every_body_length_is_copied_whole(tiers):
    sizes = [*range(1, 200), *range(200, 1380, 37)]
    data = {n: bytes((n + i) % 251 for i in range(n)) for n in sizes}
    tiers.serve(APEX + "".join(f"n{n} TYPE65280 \\# {n} {d.hex()}\n" for n, d in data.items()))
    tiers.configure(limit=1472, udp_size=1472)
    for n, expected in data.items():
        reply = tiers.ask_quickly(make_query(f"n{n}.t.", "TYPE65280", 4096))
        assert reply.message.answer[0][0].data == expected


def test_no_pointer_goes_past_16383(tiers):
    hosts = [f"{n}.{'h' * 40}{n // 2}.example." for n in range(900)]
    tiers.serve(APEX + "".join(f"x MX 1 {host}\n" for host in hosts))
    query = make_query("x.t.", "MX")
    assert tiers.ask(query).outcome == Outcome.TRUNCATED
    reply = tiers.userspace(query, tcp=True)
    assert len(reply.wire) > 16383 * 2
    assert sorted(str(rrset[0].exchange) for rrset in reply.message.answer) == sorted(hosts)


@pytest.mark.parametrize(
    ("rdtype", "data"),
    [
        ("SRV", "0 0 1 x.t."),
        ("DNAME", "y.x.t."),
        ("NSEC", "x.t. A"),
        ("RRSIG", "A 13 2 60 20400101000000 20200101000000 1 x.t. AAAA"),
    ],
)
def test_names_in_newer_types_are_never_compressed(tiers, rdtype, data):
    tiers.serve(APEX + f"x {rdtype} {data}\n")
    assert tiers.ask(make_query("x.t.", rdtype)).wire.count(b"\1x\1t\0") == 2


def test_a_chain_of_any_length_ends_cleanly(tiers):
    tiers.serve(APEX + "".join(f"c{n} CNAME c{n + 1}\n" for n in range(40)) + "c40 A 192.0.2.1\n")
    assert len(tiers.ask(make_query("c9.t.")).message.answer) == 31 + 1
    longer = tiers.ask(make_query("c0.t.")).message
    assert (longer.rcode(), len(longer.answer)) == (dns.rcode.NOERROR, 32)


def test_names_that_each_extend_the_last_stay_readable(tiers):
    tiers.serve(APEX + "".join(f"x MX {n} {'a.' * n}t.\n" for n in range(1, 40)))
    assert len(tiers.userspace(make_query("x.t.", "MX"), tcp=True).message.answer) == 39
    tiers.serve(APEX + "".join(f"x MX {n} {'a.' * n}t.\n" for n in range(1, 21)))
    assert len(tiers.ask(make_query("x.t.", "MX")).message.answer) == 20


def test_a_name_with_more_types_than_a_record_lists(tiers):
    tiers.serve(APEX + "".join(f"x TYPE{65280 + n} \\# 1 {n:02x}\n" for n in range(60)))
    for n in range(60):
        assert tiers.ask_quickly(make_query("x.t.", 65280 + n)).message.answer[0][0].data[0] == n
    assert tiers.ask(make_query("x.t.")).message.answer == []


SIGNED_APEX = APEX + "@ RRSIG SOA 13 1 60 20400101000000 20200101000000 1 t. AAAA\n"


def test_a_zone_whose_signing_has_only_begun_is_served(tiers):
    """Searching back over the gap from each of these names would take hours."""
    tiers.serve(SIGNED_APEX + "@ NSEC t. NS SOA RRSIG NSEC\n$GENERATE 1-200000 h$ A 192.0.2.1\n")
    reply = tiers.ask(make_query("h99.t.", "TXT", dnssec=True))
    assert "t. 60 NSEC t. NS SOA RRSIG NSEC" in lines(reply.message.authority)


@pytest.mark.parametrize(
    ("published", "proof"),
    [("", "NSEC t. A"), ("@ NSEC3PARAM 1 0 0 bb\n", "NSEC3 1 0 0 bb")],
    ids=["NSEC", "NSEC3"],
)
def test_nsec3_parameters_without_a_chain_give_way_to_a_chain_that_exists(tiers, published, proof):
    apex = dns.dnssec.nsec3_hash("t.", "bb", 0, 1)
    chains = f"@ NSEC t. A\n{apex} NSEC3 1 0 0 bb {apex} A\n"
    tiers.serve(SIGNED_APEX + chains + "@ NSEC3PARAM 1 0 0 aa\n" + published)
    reply = tiers.ask(make_query("x.t.", dnssec=True))
    assert reply.outcome == Outcome.NXDOMAIN
    [denied] = [line for line in lines(reply.message.authority) if " SOA " not in line]
    assert proof in denied


def test_a_zone_without_data_fails_for_all_its_names(tiers):
    tiers.show(compile_image([Zone.unavailable(from_text("t."))]))
    for name in ("t.", "a.b.t."):
        reply = tiers.ask(make_query(name))
        assert (reply.outcome, reply.message.flags) == (Outcome.SERVFAIL, dns.flags.QR | 2)


def test_no_zones_at_all(tiers):
    tiers.serve()
    assert tiers.ask(make_query(".")).outcome == Outcome.REFUSED


def test_only_rd_and_cd_are_echoed_and_unknown_edns_flags_and_options_are_dropped(served):
    query = dns.message.make_query("www.example.org.", "A")
    query.use_edns(0, ednsflags=0x7FFF, options=[dns.edns.GenericOption(65001, b"abc")])
    wire = query.to_wire()
    reply = served.ask(wire[:2] + b"\x07\xff" + wire[4:])
    assert reply.outcome == Outcome.ANSWER
    assert dns.flags.to_text(reply.message.flags) == "QR AA RD CD"
    assert (reply.message.ednsflags, list(reply.message.options)) == (0, [])
    assert lines(reply.message.answer) == [cases.spelt(cases.WWW)]


QUESTION = b"\3www\7example\3org\0\0\1\0\1"
OPT = b"\0\0\x29\x04\xd0\0\0\0\0\0\0"


def raw(body, flags=0, counts=(1, 0, 0, 0)):
    return struct.pack("!6H", 7, flags, *counts) + body


def with_option(option):
    return raw(QUESTION + OPT[:-2] + len(option).to_bytes(2) + option, counts=(1, 0, 0, 1))


ODD = {
    "a reply": (raw(QUESTION, 0x8000), Outcome.PASS_NOT_A_QUERY, None),
    "half a header": (raw(b"")[:11], Outcome.PASS_NOT_A_QUERY, None),
    "unknown opcode": (raw(QUESTION, 9 << 11), Outcome.PASS_OPCODE, "NOTIMP"),
    "two questions": (raw(QUESTION * 2, counts=(2, 0, 0, 0)), Outcome.PASS_MALFORMED, "FORMERR"),
    "no question": (raw(b"", counts=(0, 0, 0, 0)), Outcome.PASS_MALFORMED, "FORMERR"),
    "pointer loop": (raw(b"\xc0\x0c\0\1\0\1"), Outcome.PASS_MALFORMED, "FORMERR"),
    "cut question": (raw(QUESTION[:-1]), Outcome.PASS_MALFORMED, "FORMERR"),
    "256 bytes": (raw(b"\2aa" + b"\1a" * 126 + b"\0\0\1\0\1"), Outcome.PASS_MALFORMED, "FORMERR"),
    "trailing bytes": (raw(QUESTION + b"\0"), Outcome.PASS_MALFORMED, "FORMERR"),
    "two OPTs": (raw(QUESTION + OPT * 2, 0, (1, 0, 0, 2)), Outcome.PASS_EXTRA_RECORDS, "FORMERR"),
    "cut option": (with_option(b"\0\x64\0\5abc"), Outcome.PASS_MALFORMED, "FORMERR"),
    "short cookie": (with_option(b"\0\x0a\0\3abc"), Outcome.PASS_MALFORMED, "FORMERR"),
    "many options": (with_option(b"\0\x64\0\0" * 9), Outcome.PASS_EXTRA_RECORDS, "NOERROR"),
    "MAILB": (raw(QUESTION[:-4] + b"\0\xfd\0\1"), Outcome.PASS_META_QUERY, "NOTIMP"),
    "class ANY": (raw(QUESTION[:-2] + b"\0\xff"), Outcome.PASS_META_QUERY, "NOERROR"),
    "class HS": (raw(QUESTION[:-2] + b"\0\4"), Outcome.REFUSED, "REFUSED"),
}


@pytest.mark.parametrize(("query", "outcome", "rcode"), ODD.values(), ids=ODD)
def test_odd_queries(served, query, outcome, rcode):
    reply = served.ask(query)
    assert reply.outcome == outcome
    assert (reply.wire and dns.rcode.to_text(reply.wire[3] & 15)) == rcode
    if reply.wire:
        assert reply.wire[:3] == query[:2] + bytes((0x80 | query[2] | reply.wire[2] & 4,))


def test_plain_leaves_answer_as_the_resolver_does(tiers):
    kinds = ["A 192.0.2.1", "AAAA ::1", 'TXT "a" "b"', "PTR h.example.", "PTR h.T.", "A 192.0.2.2"]
    names = {f"{'n' * (n % 40)}{n}.{n % 3}": n for n in range(1, 64)}
    text = "".join(
        f"{name} {kind}\n"
        for name, n in names.items()
        for i, kind in enumerate(kinds)
        if n >> i & 1
    )
    tiers.serve(APEX + text)
    for name in names:
        for rdtype in ("A", "AAAA", "TXT", "PTR", "ANY", "MX"):
            query = make_query(f"{name}.t.", rdtype)
            assert tiers.ask_quickly(query).wire == tiers.resolve(query)
        below = make_query(f"x.{name}.t.")
        assert content(tiers.ask_quickly(below).message)[0] == dns.rcode.NXDOMAIN


@pytest.mark.parametrize(
    ("name", "added"),
    [
        ("alias", ["pool.t. 60 A 192.0.2.2", "pool.t. 60 HTTPS 1 .", "pool.t. 60 HTTPS 2 back.t."]),
        ("pool", ["back.t. 60 AAAA 2001:db8::3", "pool.t. 60 A 192.0.2.2"]),
        ("none", []),
        ("outside", []),
    ],
)
def test_a_service_brings_its_targets_in_the_zone(tiers, name, added):
    """RFC 9460 sections 4.1 and 2.5."""
    tiers.serve(
        APEX + "alias HTTPS 0 pool\npool HTTPS 1 .\npool HTTPS 2 back\npool A 192.0.2.2\n"
        "back AAAA 2001:db8::3\nnone HTTPS 0 .\nnone A 192.0.2.4\noutside HTTPS 1 example.\n"
    )
    query = make_query(f"{name}.t.", "HTTPS")
    reply = tiers.ask(query)
    assert reply.from_kernel
    assert lines(reply.message.additional) == added
    assert lines(dns.message.from_wire(tiers.resolve(query)).additional) == added
