"""Transfers, differences and journals against a plain model: a dict of each record's own TTL."""

import random
import struct

import dns.message
import pytest

from hairpin.compiler.zone.name import from_text
from hairpin.compiler.zone.rrset import AXFR, CNAME, DNAME, MX, NS, NSEC3, RRSIG, SOA, TXT, A
from hairpin.compiler.zone.zone import Zone
from hairpin.control.transfer import outbound
from hairpin.control.transfer.inbound import read_transfer
from hairpin.control.transfer.message import parse, request
from hairpin.control.transfer.peer import Limits
from hairpin.control.zones import conflicts as conflicting
from hairpin.control.zones.change import MismatchError, difference, difference_within
from hairpin.control.zones.conflicts import conflicts
from hairpin.control.zones.edit import applied
from hairpin.control.zones.journal_format import decode, encode_snapshot, encode_step
from hairpin.control.zones.records import Record
from hairpin.control.zones.state import State

ORIGIN = from_text("example.")
LABELS = ["a", "b", "*", r"\000", r"\001", "x" * 63]


def soa(serial):
    return Record(ORIGIN, SOA, 60, b"\0\0" + serial.to_bytes(4) + bytes(16))


def messages(records, each=50):
    for at in range(0, len(records), each):
        batch = records[at : at + each]
        head = struct.pack("!6H", 0, 0x8400, 0, len(batch), 0, 0)
        yield parse(head + b"".join(record.to_wire() for record in batch))


def receive(records, held=None, each=50):
    return read_transfer(messages(records, each), ORIGIN, held, Limits())


def whole(*records):
    return receive([soa(1), *records, soa(1)]).zone


def step(zone, removed=(), added=()):
    old, new = soa(zone.serial), soa(zone.serial + 1)
    return receive([new, old, *removed, new, *added, new], zone)


def any_record(rng):
    name = from_text(".".join([*rng.choices(LABELS, k=rng.randrange(3)), "example"]))
    target = rng.choice([b"\1a\0", b"\1A\0", b"\1B\0", b"\1b\0", b"\1_\0"])
    rtype, rdata = rng.choice(
        [
            (A, bytes([10, 0, 0, rng.randrange(3)])),
            (NS, target),
            (MX, rng.choice([b"\0A", b"\0a"]) + target),
            (TXT, target[:2] + bytes(rng.choice([0, 200]))),
            (NSEC3, bytes(5) + target),
            (RRSIG, rng.choice([A, NSEC3]).to_bytes(2) + bytes(16) + target + target),
        ]
    )
    return Record(name, rtype, rng.choice([5, 5, 5, 9, 700]), rdata)


def identity(record):
    """Names within these types' data compare in any case (RFC 4034 section 6.2)."""
    at, data = {NS: 0, MX: 2, RRSIG: 18}.get(record.rtype), record.rdata
    if at is not None:
        data = data[:at] + data[at : at + 3].lower() + data[at + 3 :]
    return record.name, record.rtype, record.covers, data


def served(model):
    lowest = {}
    for key, record in model.items():
        lowest[key[:3]] = min(lowest.get(key[:3], record.ttl), record.ttl)
    return {record._replace(ttl=lowest[key[:3]]) for key, record in model.items()}


def held_by(zone):
    found = [Record(name, s.rtype, s.ttl, data) for name, s in zone.rrsets() for data in s.rdatas]
    assert len(found) == len(set(found))
    return set(found) - {soa(zone.serial)}


def sent(zone):
    _, wires = outbound.transfer(parse(request(ORIGIN, AXFR)), State(zone, None, (), 0), 900, False)
    return [record for wire in wires for record in parse(wire).records(0)]


@pytest.mark.parametrize("seed", range(6))
def test_a_secondary_holds_what_its_primary_does_through_transfers_and_restarts(seed):
    rng = random.Random(seed)
    model = {identity(record): record for record in (any_record(rng) for _ in range(300))}
    zone = whole(*rng.sample(list(model.values()), len(model)))
    journal = b"".join(encode_snapshot(State(zone, None, (), 0)))
    for _ in range(30):
        records, serial, before = [], zone.serial, served(model)
        for serial in range(zone.serial + 1, zone.serial + rng.randint(2, 4)):
            records.append(soa(serial - 1))
            for key in rng.sample(sorted(model), min(rng.choice([0, 1, 30]), len(model))):
                records.append(model.pop(key)._replace(ttl=rng.choice([0, 5]), rdata=key[3]))
            records.append(soa(serial))
            for record in (any_record(rng) for _ in range(rng.choice([0, 1, 35]))):
                records.append(record)
                model[identity(record)] = model.get(identity(record), record)._replace(
                    ttl=record.ttl
                )
        old = zone
        zone, change, *_ = receive([soa(serial), *records, soa(serial)], old, rng.choice([1, 50]))
        after = served(model)
        assert (zone.serial, held_by(zone)) == (serial, after)

        first, *passed_on = change.records()
        middle = passed_on.index(soa(serial))
        assert (first, sorted(passed_on[:middle])) == (soa(old.serial), sorted(before - after))
        assert sorted(passed_on[middle + 1 :]) == sorted(after - before)
        assert held_by(applied(zone, [difference(zone, old)])) == before

        journal += encode_step(0, change)
        if rng.random() < 0.3:
            zone = decode(journal, ORIGIN, primary=False).state.zone
            assert held_by(zone) == after
            if rng.random() < 0.5:
                journal = b"".join(encode_snapshot(State(zone, None, (), 0)))
    assert sorted(sent(zone)) == sorted([*after, soa(serial), soa(serial)])


def address(last, ttl):
    return Record(b"\3www" + ORIGIN, A, ttl, bytes([192, 0, 2, last]))


@pytest.mark.parametrize("ttl", [10, 9000])
def test_a_set_has_its_lowest_ttl_only_while_that_record_is_there(ttl):
    both = step(whole(address(1, 300)), added=[address(2, ttl)]).zone
    assert held_by(both) == {address(1, min(ttl, 300)), address(2, min(ttl, 300))}
    assert held_by(step(both, removed=[address(2, ttl)]).zone) == {address(1, 300)}
    assert held_by(step(both, removed=[address(1, 300)]).zone) == {address(2, ttl)}


def test_a_duplicate_in_a_whole_zone_takes_the_lower_ttl():
    assert held_by(whole(address(1, 5), address(1, 9))) == {address(1, 5)}


def test_a_deletion_of_what_is_not_there_is_named():
    with pytest.raises(MismatchError, match=r"www\.example\. A that is not there"):
        step(whole(address(1, 5)), removed=[address(1, 5), address(1, 5)])


def test_steps_must_join_up():
    with pytest.raises(MismatchError, match="to serial 3 came at serial 2"):
        receive([soa(4), soa(1), soa(2), soa(3), soa(4), soa(4)], whole())


def many(count):
    return [Record(ORIGIN, A, 1, number.to_bytes(4)) for number in range(count)]


def test_a_set_too_large_for_one_message_is_taken_and_passed_on():
    zone = whole(*many(65_535))
    _, wires = outbound.transfer(
        parse(request(ORIGIN, AXFR)), State(zone, None, (), 0), 65535, False
    )
    wires = list(wires)
    assert sum(int.from_bytes(wire[6:8]) for wire in wires) == 65_537
    assert (
        dns.message.from_wire(wires[-1], one_rr_per_rrset=True).answer[-2][0].address
        == "0.0.255.254"
    )
    with pytest.raises(ValueError, match="limit of 65,535 records"):
        step(zone, added=[Record(ORIGIN, A, 1, b"more")])


def test_a_difference_can_be_bounded():
    old, new = whole(), step(whole(), added=many(100)).zone
    size = len(difference(old, new).wire)
    assert difference_within(old, new, size) == difference(old, new)
    assert difference_within(old, new, size - 1) is None


def test_a_transfer_can_be_cancelled_at_any_pulse():
    pulses = []
    wires = list(messages([soa(1), *many(60_000), address(1, 1), soa(1)], each=30_000))
    read_transfer(wires, ORIGIN, None, Limits(), lambda: pulses.append(1))
    assert len(pulses) > len(wires)
    for allowed in range(len(pulses)):
        with pytest.raises(IndexError):
            read_transfer(wires, ORIGIN, None, Limits(), pulses[:allowed].pop)


def test_conflicts_are_found_and_followed_through_changes(monkeypatch):
    def at(label, rtype, rdata=b"\0"):
        return Record(from_text(f"{label}.example"), rtype, 1, rdata)

    signature = at("fine", RRSIG, CNAME.to_bytes(2) + bytes(17))
    first = whole(at("a", CNAME), at("a", TXT), at("fine", CNAME), signature, at("d", DNAME))
    known = conflicts(first)
    assert list(known.values()) == ["CNAME at a.example. conflicts with the TXT record"]
    second = step(first, added=[at("d", DNAME, b"\1x\0")]).zone
    known = conflicts(second, first, known)
    assert list(known.values())[1:] == ["DNAME at d.example. conflicts with another DNAME record"]
    third = step(second, removed=[at("a", TXT)]).zone
    assert list(conflicts(third, second, known)) == [from_text("d.example")]
    monkeypatch.setattr(conflicting, "MAX_CONFLICTS", 1)
    assert list(conflicts(third, second, conflicts(second))) == [from_text("d.example")]
    assert not conflicts(Zone.unavailable(ORIGIN))
