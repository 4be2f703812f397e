"""Seeded damage to journals, transfers and requests. scripts/stress_zones.sh runs it longer."""

import os
import random
from collections import Counter
from contextlib import suppress

import dns.message
import pytest

from hairpin.compiler.store.image import compile_image
from hairpin.compiler.text.zonefile import parse_zone
from hairpin.control.transfer.inbound import read_transfer
from hairpin.control.transfer.message import parse
from hairpin.control.transfer.peer import Limits, PeerError
from hairpin.control.transfer.service import wants
from hairpin.control.zones import journal_format
from hairpin.control.zones.change import MismatchError
from hairpin.control.zones.journal_format import JournalError, decode
from hairpin.control.zones.records import MalformedError
from support.server import zone_text
from support.zones_rig import (
    WIRE_ORIGIN,
    Rig,
    addition,
    axfr_records,
    ixfr_records,
    parsed,
    their_key,
    transfer_request,
    transfer_wires,
)

ROUNDS = int(os.environ.get("HAIRPIN_FUZZ_ROUNDS", "1500"))
SEED = int(os.environ.get("HAIRPIN_SEED", "1"))
HASH = "0p9mhaveqvm6t7vbl5lop2u3t2rp3tom"
SIGNATURE = "13 2 300 20300101000000 20200101000000 1 example.org. AAAA"
RECORDS = f"""
www AAAA 2001:db8::1
*.w MX 10 www
a CNAME www
d DNAME w
sub NS ns.sub
ns.sub A 192.0.2.9
s SRV 0 0 1 www
n NAPTR 1 1 "u" "sip" "" www
@ RRSIG SOA {SIGNATURE}
@ DNSKEY 257 3 13 AAAA
"""
CHAINS = (
    f"@ NSEC www SOA\nwww NSEC @ A\nwww RRSIG NSEC {SIGNATURE}",
    f"@ NSEC3PARAM 1 0 0 ab\n{HASH} NSEC3 1 0 0 ab {HASH} A\n{HASH} RRSIG NSEC3 {SIGNATURE}",
)


@pytest.fixture
def chance():
    return random.Random(SEED)


def damaged(data, chance):
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 1, 2, 5])):
        at, other = chance.randrange(len(data) + 1), chance.randrange(len(data) + 1)
        size = chance.choice([1, 2, 4, 20])
        start, end, filler = chance.choice(
            [
                (at, at + 1, chance.randbytes(1)),
                (at, at + 1, bytes([chance.choice([0, 1, 2, 5, 6, 39, 46, 47, 50, 63, 192, 255])])),
                (at, at + 2, (0xC000 | other & 0x3FFF).to_bytes(2)),
                (at, at + size, data[other : other + size]),
                (at, at + size, b""),
                (at, at, chance.randbytes(size)),
                (at, len(data), b""),
            ]
        )
        data[start:end] = filler
    return bytes(data)


@pytest.fixture
def written(tmp_path):
    """A journal with a snapshot, edits, a history and steps; and each version that it holds."""
    with Rig(tmp_path) as rig:
        rig.add("first")
        rig.reload(zone_text(serial=5, records="m MX 1 www"))
        for name in "abc":
            rig.add(name, "CNAME", "www")
        return rig.journal.read_bytes(), {zones[0].serial: zones[0] for zones in rig.published}


def test_a_damaged_journal_gives_an_error_or_a_version_that_was_written(written, chance):
    data, versions = written
    seen = Counter()
    for _ in range(ROUNDS):
        try:
            zone = decode(damaged(data, chance), WIRE_ORIGIN, True).state.zone
        except JournalError:
            seen["refused"] += 1
            continue
        assert list(zone.rrsets()) == list(versions[zone.serial].rrsets())
        seen[zone.serial] += 1
    assert seen.keys() >= {"refused", 5, 6, 7}


def test_nonsense_under_good_checksums_cannot_crash_the_journal_reader(written, chance):
    data, entries, at = written[0], [], 12
    while body := journal_format._body_at(data, at):
        entries.append(list(map(bytes, journal_format._fields(body))))
        at += 20 + len(body)
    refused = 0
    for _ in range(ROUNDS):
        copy = [list(fields) for fields in entries]
        fields = chance.choice([copy[0], *copy])
        which = chance.randrange(len(fields))
        fields[which : which + 1] = [damaged(fields[which], chance)][: chance.randrange(20)]
        parts = (part for fields in copy for part in journal_format._entry(fields))
        try:
            zone = decode(data[:12] + b"".join(parts), WIRE_ORIGIN, True).state.zone
        except JournalError:
            refused += 1
            continue
        assert zone.soa
        # Nonsense within a name or a record may still be refused here, but C must not crash on it.
        with suppress(ValueError, LookupError, RuntimeError):
            compile_image([zone])
    assert 0 < refused < ROUNDS


def test_a_damaged_transfer_is_refused_or_gives_a_zone_that_compiles(chance):
    held = parse_zone(zone_text()).zone
    transfers = []
    for chain in CHAINS:
        texts = zone_text(), zone_text(serial=2), zone_text(serial=3, records=RECORDS + chain)
        versions = list(map(parsed, texts))
        for records in axfr_records(versions[-1]), ixfr_records(versions):
            transfers.append(transfer_wires(transfer_request(1), records, 8))
    accepted = 0
    for _ in range(ROUNDS):
        wires = list(chance.choice(transfers))
        which = chance.randrange(len(wires))
        wires[which] = damaged(wires[which], chance)
        try:
            zone = read_transfer(map(parse, wires), WIRE_ORIGIN, held, Limits()).zone
        except (PeerError, MalformedError, MismatchError):
            continue
        compile_image([zone])
        accepted += 1
    assert 0 < accepted < ROUNDS


def test_a_damaged_request_gets_a_well_formed_reply_or_none(tmp_path, chance):
    update = addition("a", "MX", "1 www")
    update.present("www", "A", "192.0.2.80")
    update.absent("none")
    update.delete("a", "MX", "1 www")
    update.delete("b")
    signed = addition("b")
    signed.use_tsig(their_key())
    wires = [m.to_wire() for m in (update, signed, transfer_request(), transfer_request(1))]
    rcodes = Counter()
    with Rig(tmp_path) as rig:
        rig.answer = lambda *_: None
        for _ in range(ROUNDS):
            wire, udp_limit = damaged(chance.choice(wires), chance), chance.choice([None, 512])
            for reply in rig.wires(wire, udp_limit=udp_limit) if wants(wire) else ():
                assert not wire[2] & 0x80
                assert reply[:2] == wire[:2]
                assert len(reply) <= (udp_limit or 65535)
                parse(reply)
                rcodes[reply[3] & 15] += 1
        served = list(rig.zone.rrsets())
        assert list(rig.restart().zones[0].rrsets()) == served
        assert dns.message.from_wire(rig.wires(transfer_request())[0]).answer
    assert rcodes.keys() >= {0, 1, 9}
