"""Replies, section by section, beside NSD's and Knot's; and as a validating resolver sees them."""

import csv
import struct
import subprocess

import dns.flags
import dns.message
import dns.query
import dns.rcode
import pytest

from hairpin.compiler.store.image import compile_image
from hairpin.compiler.text.zonefile import read_zone
from hairpin.compiler.zone.name import from_text, parent, to_text
from hairpin.compiler.zone.rrset import DS, NSEC3, RRSIG, TXT, A
from hairpin.control.lab.network import Lab, find_program
from support import cases, references
from support.references import digest
from support.server import Server, eventually
from support.shared import DATA, needs_data, needs_root

pytestmark = needs_root

SVCB, HTTPS = 64, 65
SIGNED = (
    # BIND cannot hash so long a name, and Knot cannot read a bracket as BIND writes it.
    cases.PARENT.replace(cases.LONGEST, cases.LONGEST[9:]).replace(r"\[", "")
    + "deep.ent.insecure NS ns.example.net.\n"
    + "".join(
        f"a-common-prefix-{n} A 192.0.2.1\nd{n} NS ns.example.net.\n" for n in range(0, 300, 2)
    )
)


def questions(zone):
    """Every owner with each of its types and some it lacks; and names beside, below and above."""
    asked = {}
    for owner, rrset in zone.rrsets():
        if RRSIG != rrset.rtype != NSEC3:
            asked[owner, rrset.rtype] = None
        others = [b"\1x" + owner]
        if owner != zone.origin and owner[0] < 63:
            label = owner[1 : owner[0] + 1]
            others += [bytes((owner[0] + 1,)) + label + b"0" + parent(owner), parent(owner)]
        asked.update(dict.fromkeys([(owner, TXT), (owner, DS), *((name, A) for name in others)]))
    return [(name, rtype) for name, rtype in asked if len(name) <= 255]


def compare(tiers, tmp_path, file, origin, dnssec, peer_file=None):
    """Returns the share of replies that came from the kernel, and their size beside NSD's.

    Sizes count only where the records are the same. NSD leaves out the addresses of MX and SRV
    hosts, and two of the three proofs for a name below an NSEC3 owner; Knot sends them, as we do.
    """
    zone = read_zone(file, from_text(origin)).zone
    tiers.show(compile_image([zone]))
    tiers.configure(udp_size=1232)
    opt = struct.pack("!BHHIH", 0, 41, 1232, dnssec << 15, 0)
    head = struct.pack("!6H", 1, 0, 1, 0, 0, 1)
    asked = questions(zone)
    queries = [head + name + struct.pack("!HH", rtype, 1) + opt for name, rtype in asked]
    ours = [tiers.ask_quickly(query) for query in queries]
    with Lab() as lab:
        nsd, knot = references.start_peers(lab, tmp_path, {origin: peer_file or file})
        theirs = nsd(queries)
        unsure = [
            at
            for at, reply in enumerate(ours)
            if reply.wire[2:] != theirs[at][2:] and digest(reply.wire) != digest(theirs[at])
        ]
        second = dict(zip(unsure, knot([queries[at] for at in unsure]), strict=True))

    def comparable(wire, rtype):
        """Both leave out the owner's addresses where the target is the root; BIND sends them."""
        return digest(wire)[: -1 if rtype in (SVCB, HTTPS) else None]

    differing = [
        at
        for at in unsure
        if comparable(ours[at].wire, asked[at][1]) != comparable(second[at], asked[at][1])
    ]
    for at in differing[:3]:
        for wire in (ours[at].wire, theirs[at], second[at]):
            print(dns.message.from_wire(wire), end="\n\n")
    assert [(to_text(asked[at][0]), asked[at][1]) for at in differing] == []
    share = sum(reply.from_kernel for reply in ours) / len(ours)
    alike = [at for at in range(len(ours)) if at not in second]
    size = sum(len(ours[at].wire) for at in alike) / sum(len(theirs[at]) for at in alike)
    print(f"{len(ours)} queries, {share:.2%} from the kernel, {size:.2%} of NSD's bytes")
    return share, size


@needs_data
@pytest.mark.parametrize("dnssec", [False, True])
def test_the_root_zone(tiers, tmp_path, dnssec):
    share, size = compare(tiers, tmp_path, DATA / "root/root-2026010500.zone", ".", dnssec)
    assert share >= 0.99
    # Most of these questions name glue. NSD then points into the question below the cut, which a
    # referral compressed ahead of time cannot do.
    assert size <= (1.01 if dnssec else 1.02)


def loadable_zones():
    if not DATA.is_dir():
        return []
    rows = csv.DictReader((DATA / "zones/index.tsv").read_text().splitlines(), delimiter="\t")
    return [(row["file"], row["origin"]) for row in rows if row["named-checkzone"] == "ok"]


@needs_data
@pytest.mark.parametrize(("file", "origin"), loadable_zones())
def test_public_zones(tiers, tmp_path, monkeypatch, file, origin):
    # NSD and Knot lack some of BIND's syntax, so BIND spells the zone out for them.
    path, spelt = DATA / "zones" / file, tmp_path / "spelt.zone"
    monkeypatch.chdir(path.parent)
    command = ["named-compilezone", "-q", "-i", "none", "-k", "ignore", "-o", spelt, origin, path]
    subprocess.run(command, check=True)
    assert compare(tiers, tmp_path, path, origin, False, spelt)[0] >= 0.99


@pytest.mark.parametrize("style", references.SIGNING)
def test_zones_signed_by_bind(tiers, tmp_path, style):
    signed, _ = references.sign(tmp_path, "example.org.", SIGNED, style)
    share, size = compare(tiers, tmp_path, signed, "example.org.", True)
    # An NSEC is stored once for all questions, so its owner is spelt out down to the origin.
    assert size <= (1.025 if style == "nsec" else 1.002)
    assert share < 0.9 if "5 iterations" in style else share >= 0.99


VALIDATED = [
    ("www", "A", "NOERROR"),
    ("alias", "AAAA", "NOERROR"),
    ("www", "TXT", "NOERROR"),
    ("b.z", "A", "NOERROR"),
    ("sub", "DS", "NOERROR"),
    ("a.b.moved", "A", "NOERROR"),
    ("x.y.z", "TXT", "NOERROR"),
    ("x.z", "A", "NOERROR"),
    ("q.c", "A", "NOERROR"),
    ("ent.insecure", "A", "NOERROR"),
    ("x.ent.insecure", "A", "NXDOMAIN"),
    ("dangling", "A", "NXDOMAIN"),
    ("x.b.z", "A", "NXDOMAIN"),
    *((f"a-common-prefix-{n}", "A", "NXDOMAIN") for n in range(1, 40, 2)),
]


@pytest.mark.parametrize("style", references.SIGNING)
def test_unbound_validates_through_the_server(tmp_path, style):
    signed, anchor = references.sign(tmp_path, "example.org.", SIGNED, style)
    with Lab() as lab, Server(tmp_path, signed, "--mode", "tc", lab=lab) as server:
        (tmp_path / "unbound.conf").write_text(
            f'server:\n interface: 127.0.0.1\n username: ""\n chroot: ""\n pidfile: ""\n'
            f' directory: "{tmp_path}"\n trust-anchor-file: "{anchor}"\n use-syslog: no\n'
            " aggressive-nsec: no\n harden-below-nxdomain: no\n qname-minimisation: no\n"
            ' trust-anchor-signaling: no\n local-zone: "example.org." transparent\n'
            f'stub-zone:\n name: "example.org."\n stub-addr: {lab.server.ipv4}\n'
        )
        lab.spawn(lab.client, find_program("unbound"), "-d", "-c", tmp_path / "unbound.conf")

        def ask(name, rdtype):
            query = dns.message.make_query(f"{name}.example.org.", rdtype, want_dnssec=True)
            with lab.client.entered():
                try:
                    return dns.query.tcp(query, "127.0.0.1", 60)
                except ConnectionRefusedError:
                    return None

        eventually(lambda: ask("www", "A"))
        secure = 0
        for name, rdtype, rcode in VALIDATED:
            reply = ask(name, rdtype)
            assert (name, dns.rcode.to_text(reply.rcode())) == (name, rcode)
            secure += bool(reply.flags & dns.flags.AD)
        # What an opt-out record covers is valid but not authenticated (RFC 5155 section 9.2).
        assert secure >= 5 if style == "opt-out" else secure == len(VALIDATED)
        if "5 iterations" not in style:
            assert server.client.stats()["answered"]["userspace"] == 0
