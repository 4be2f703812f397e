"""One table of queries, with the replies that the RFCs call for. Every tier is held to it."""

import re
from typing import NamedTuple

import dns.flags
import dns.message
import dns.rcode

from hairpin.compiler.store.layout import Outcome
from support.tiers import lines

LONG = ".".join(["l" * 63] * 3)  # 192 bytes on the wire
LONGEST = f"{'m' * 48}.{LONG}.example.org."  # 254 bytes; one more letter makes 255
_GLUE = "".join(
    f"{cut} NS n{n}.many\n" for cut in ("many", "sibling") for n in range(12)
) + "".join(f"n{n}.many A 192.0.2.{n}\nn{n}.many AAAA 2001:db8::{n}\n" for n in range(12))

PARENT = rf"""$ORIGIN example.org.
$TTL 300
@ SOA ns admin 1 3600 600 86400 60
@ NS ns
@ MX 10 www
ns A 192.0.2.53
www A 192.0.2.80
www AAAA 2001:db8::80
*.z TXT "wild"
a.b.z A 192.0.2.1
alias CNAME second
second CNAME www
dangling CNAME missing
outward CNAME www.example.net.
inward CNAME x.sub
loop1 CNAME loop2
loop2 CNAME loop1
*.c CNAME www
old DNAME example.net.
moved DNAME z
grow DNAME {LONG}.example.net.
sub NS ns.sub
ns.sub A 192.0.2.54
child NS ns
child DS 1 13 2 {"ab" * 32}
\@\[\200 A 192.0.2.9
_s._tcp SRV 0 0 1 www
odd TYPE65280 \# 2 abcd
m{LONGEST} A 192.0.2.255
{_GLUE}"""
CHILD = """$ORIGIN child.example.org.
@ 30 SOA ns.example.org. admin 7 3600 600 86400 60
@ 300 NS ns.example.org.
"""
ZONES = (PARENT, CHILD)

SOA = "@ 60 SOA ns.@ admin.@ 1 3600 600 86400 60"
CHILD_SOA = "child.@ 30 SOA ns.@ admin.child.@ 7 3600 600 86400 60"
WWW = "www.@ 300 A 192.0.2.80"
WWW6 = "www.@ 300 AAAA 2001:db8::80"
CHAIN = ["alias.@ 300 CNAME second.@", "second.@ 300 CNAME www.@"]
SUB, SUB_GLUE = "sub.@ 300 NS ns.sub.@", "ns.sub.@ 300 A 192.0.2.54"
OLD, MOVED = "old.@ 300 DNAME example.net.", "moved.@ 300 DNAME z.@"


class Case(NamedTuple):
    name: str  # `@` stands for example.org., here and in the records
    rdtype: str
    outcome: Outcome
    header: str  # the rcode, then the flags other than QR
    answer: list[str] = []  # noqa: RUF012
    authority: list[str] = []  # noqa: RUF012
    additional: list[str] = []  # noqa: RUF012
    size: int = 1232


def spelt(text):
    return re.sub(r"(?<!\\)@", "example.org.", text)


O = Outcome  # noqa: E741
OK, NX = "NOERROR AA", "NXDOMAIN AA"
CASES = {
    "exact": Case("www.@", "A", O.ANSWER, OK, [WWW]),
    "exact without EDNS": Case("www.@", "AAAA", O.ANSWER, OK, [WWW6], size=0),
    "mixed case": Case("wWw.ExAmPlE.oRg.", "A", O.ANSWER, OK, [WWW]),
    "unknown type": Case("odd.@", "TYPE65280", O.ANSWER, OK, [r"odd.@ 300 TYPE65280 \# 2 abcd"]),
    "255 bytes": Case("m" + LONGEST, "A", O.ANSWER, OK, [f"m{LONGEST} 300 A 192.0.2.255"]),
    "254 bytes, missing": Case(LONGEST, "A", O.NXDOMAIN, NX, [], [SOA]),
    "121 labels": Case("x." * 119 + "@", "A", O.NXDOMAIN, NX, [], [SOA]),
    "bytes beside the letters": Case(
        r"\@[\200.@", "A", O.ANSWER, OK, [r"\@[\200.@ 300 A 192.0.2.9"]
    ),
    "backquote is not @": Case(r"`[\200.@", "A", O.NXDOMAIN, NX, [], [SOA]),
    "brace is not [": Case(r"\@{\200.@", "A", O.NXDOMAIN, NX, [], [SOA]),
    "high bytes do not fold": Case(r"\@[\232.@", "A", O.NXDOMAIN, NX, [], [SOA]),
    "no data": Case("www.@", "TXT", O.NODATA, OK, [], [SOA]),
    "no name": Case("nope.@", "A", O.NXDOMAIN, NX, [], [SOA]),
    "below a leaf": Case("a.b.www.@", "A", O.NXDOMAIN, NX, [], [SOA]),
    "SOA TTL under MINIMUM": Case("x.child.@", "A", O.NXDOMAIN, NX, [], [CHILD_SOA]),
    "minimal ANY": Case("www.@", "ANY", O.ANSWER, OK, [WWW]),
    "MX with addresses": Case("@", "MX", O.ANSWER, OK, ["@ 300 MX 10 www.@"], [], [WWW, WWW6]),
    "empty non-terminal": Case("b.z.@", "TXT", O.NODATA, OK, [], [SOA]),
    "wildcard blocked": Case("x.b.z.@", "TXT", O.NXDOMAIN, NX, [], [SOA]),
    "wildcard": Case("x.y.z.@", "TXT", O.WILDCARD, OK, ['x.y.z.@ 300 TXT "wild"']),
    "wildcard, no data": Case("x.z.@", "A", O.NODATA, OK, [], [SOA]),
    "wildcard alias": Case("q.c.@", "A", O.WILDCARD, OK, ["q.c.@ 300 CNAME www.@", WWW]),
    "chain": Case("alias.@", "A", O.ANSWER, OK, [*CHAIN, WWW]),
    "chain to no data": Case("alias.@", "TXT", O.NODATA, OK, CHAIN, [SOA]),
    "the alias itself": Case("alias.@", "CNAME", O.ANSWER, OK, CHAIN[:1]),
    "chain to no name": Case(
        "dangling.@", "A", O.NXDOMAIN, NX, ["dangling.@ 300 CNAME missing.@"], [SOA]
    ),
    "chain out of the zone": Case(
        "outward.@", "A", O.ANSWER, OK, ["outward.@ 300 CNAME www.example.net."]
    ),
    "chain into a delegation": Case(
        "inward.@", "A", O.ANSWER, OK, ["inward.@ 300 CNAME x.sub.@"], [SUB], [SUB_GLUE]
    ),
    "loop": Case(
        "loop1.@", "A", O.ANSWER, OK, ["loop1.@ 300 CNAME loop2.@", "loop2.@ 300 CNAME loop1.@"]
    ),
    "DNAME": Case("a.b.old.@", "A", O.DNAME, OK, [OLD, "a.b.old.@ 300 CNAME a.b.example.net."]),
    "DNAME owner": Case("old.@", "A", O.NODATA, OK, [], [SOA]),
    "DNAME within the zone": Case(
        "a.b.moved.@",
        "A",
        O.DNAME,
        OK,
        [MOVED, "a.b.moved.@ 300 CNAME a.b.z.@", "a.b.z.@ 300 A 192.0.2.1"],
    ),
    "DNAME to no name": Case(
        "x.b.moved.@", "A", O.NXDOMAIN, NX, [MOVED, "x.b.moved.@ 300 CNAME x.b.z.@"], [SOA]
    ),
    "DNAME to a wildcard": Case(
        "q.moved.@",
        "TXT",
        O.PASS_NO_TEMPLATE,
        OK,
        [MOVED, "q.moved.@ 300 CNAME q.z.@", 'q.z.@ 300 TXT "wild"'],
    ),
    "DNAME too long": Case(
        "x" * 50 + ".grow.@",
        "A",
        O.PASS_NO_TEMPLATE,
        "YXDOMAIN AA",
        [f"grow.@ 300 DNAME {LONG}.example.net."],
    ),
    "referral": Case("a.b.sub.@", "A", O.REFERRAL, "NOERROR", [], [SUB], [SUB_GLUE]),
    "glue is no answer": Case("ns.sub.@", "A", O.REFERRAL, "NOERROR", [], [SUB], [SUB_GLUE]),
    "in-domain glue does not fit": Case("x.many.@", "A", O.TRUNCATED, "NOERROR TC", size=0),
    "no DS": Case("sub.@", "DS", O.NODATA, OK, [], [SOA]),
    "DS from the parent": Case(
        "child.@", "DS", O.ANSWER, OK, [f"child.@ 300 DS 1 13 2 {'ab' * 32}"]
    ),
    "the rest from the child": Case("child.@", "SOA", O.ANSWER, OK, [CHILD_SOA]),
    "not our zone": Case("example.net.", "A", O.REFUSED, "REFUSED"),
    "above our zone": Case("org.", "NS", O.REFUSED, "REFUSED", size=0),
}


def check(case, query, reply):
    """`query` and `reply` are messages on the wire."""
    message = dns.message.from_wire(reply, one_rr_per_rrset=True)
    question = query[12 : len(query) - 11 * bool(case.size)]
    assert reply[:2] == query[:2]
    assert reply[12:].startswith(question)
    flags = dns.flags.to_text(message.flags).removeprefix("QR")
    assert dns.rcode.to_text(message.rcode()) + flags == case.header
    assert message.edns == (0 if case.size else -1)
    for section, expected in zip(message.sections[1:], case[4:7], strict=True):
        assert lines(section) == sorted(map(spelt, expected))
