"""Generated cases on which BIND, NSD, Knot and PowerDNS all agree."""

import json

import dns.flags
import dns.rcode
import dns.rrset
import pytest

from support.shared import DATA, needs_data
from support.tiers import lines, make_query

SLICES = 4


def expected_lines(records):
    fields = (record.split(None, 4) for record in records)
    return sorted(set(lines(dns.rrset.from_text(o, int(t), c, k, d) for o, t, c, k, d in fields)))


def differs(message, expected):
    return (
        dns.rcode.to_text(message.rcode()) != expected["rcode"]
        or bool(message.flags & dns.flags.AA) != expected["aa"]
        or lines(message.answer) != expected_lines(expected["answer"])
        or (
            not message.answer and lines(message.authority) != expected_lines(expected["authority"])
        )
    )


@needs_data
@pytest.mark.parametrize("part", range(SLICES))
def test_every_unanimous_case_passes_on_every_tier(tiers, part):
    cases = map(json.loads, (DATA / "ferret/valid.jsonl").read_text().splitlines()[part::SLICES])
    unanimous = [case for case in cases if case["agreement"] == "unanimous"]
    failed = []
    for case in unanimous:
        tiers.serve((case["origin"], case["zone"]))
        reply = tiers.ask_quickly(make_query(case["qname"], case["qtype"]))
        if differs(reply.message, case["expected"]):
            failed.append(case["id"])
    assert len(unanimous) > 1800
    assert failed == []
