"""The generated zones and queries are what docs/benchmark.md says, as dnspython reads them."""

import subprocess
from collections import Counter

import dns.dnssec
import dns.flags
import dns.message
import dns.xfr
import dns.zone
import pytest
from dns.rdatatype import RdataType as Type

from hairpin.control.lab.bench import primary
from hairpin.control.lab.bench.shapes import HOSTING, ORGANISATION, REGISTRY, costly, mix
from hairpin.control.lab.bench.shapes.registry import Registry
from hairpin.control.lab.bench.zones import kept
from hairpin.control.lab.network import find_program


def load(source):
    return dns.zone.from_file(str(source.path), source.origin, relativize=False)


def owners(zone, rtype):
    return {name for name, _ in zone.iterate_rdatasets(rtype)}


def assert_chain_is_whole(zone):
    hashed = sorted(
        dns.dnssec.nsec3_hash(name, None, 0, 1) for name in owners(zone, Type.DS) | {zone.origin}
    )
    links = {
        name[0].decode().upper(): link.to_text().split()[4].upper()
        for name, _, link in zone.iterate_rdatas(Type.NSEC3)
    }
    assert links == dict(zip(hashed, hashed[1:] + hashed[:1], strict=True))


def test_the_registry_has_its_shares_its_glue_and_a_whole_chain(tmp_path):
    zone = load(*REGISTRY.zones(tmp_path, 600))
    cuts = {name: ns for name, ns in zone.iterate_rdatasets(Type.NS) if name != zone.origin}
    assert len(cuts) == 600
    assert {len(ns) for ns in cuts.values()} == {2, 3, 4}
    assert len(owners(zone, Type.DS)) / 600 == pytest.approx(0.55, abs=0.06)
    inside = {r.target for ns in cuts.values() for r in ns if r.target.is_subdomain(zone.origin)}
    assert inside and inside <= owners(zone, Type.A) & owners(zone, Type.AAAA)
    assert_chain_is_whole(zone)
    tags = {dns.dnssec.key_id(key) for _, _, key in zone.iterate_rdatas(Type.DNSKEY)}
    signatures = [rdata for _, _, rdata in zone.iterate_rdatas() if rdata.rdtype == Type.RRSIG]
    assert {(s.key_tag, len(s.signature)) for s in signatures} == {(tag, 64) for tag in tags}


def test_hosted_zones_have_14_records_and_a_quarter_a_wildcard(tmp_path):
    zones = [load(source) for source in HOSTING.zones(tmp_path, 8)]
    assert [len(list(zone.iterate_rdatas())) for zone in zones] == [14] * 8
    assert sum(any(name.is_wild() for name in zone.nodes) for zone in zones) == 2


def test_an_organisations_aliases_lead_to_its_hosts(tmp_path):
    zone = load(*ORGANISATION.zones(tmp_path, 200))
    assert [len(owners(zone, t)) for t in (Type.AAAA, Type.CNAME, Type.MX)] == [100, 50, 50]
    assert {r.target for _, _, r in zone.iterate_rdatas(Type.CNAME)} <= owners(zone, Type.AAAA)


@pytest.mark.parametrize("shape", costly.COSTLY)
def test_nsd_accepts_each_costly_zone(tmp_path, shape):
    zone = costly.zone(tmp_path, shape, 50)
    subprocess.run([find_program("nsd-checkzone"), zone.origin, zone.path], check=True)
    assert len(list(load(zone).iterate_rdatas())) >= 52


def test_queries_have_their_mix_and_habits():
    asks = ORGANISATION.asks(1000, 3000)
    queries = [dns.message.from_wire(b"\0\0" + body) for body in mix.questions(asks)]
    names = [query.question[0].name.to_text() for query in queries]
    assert [name.lower() for name in names] == [name for name, _ in asks]
    found = Counter(option.otype.name for query in queries for option in query.options)
    found.update(query.question[0].rdtype.name for query in queries)
    found["DO"] = sum(bool(query.ednsflags & dns.flags.DO) for query in queries)
    found["mixed"] = sum(name != name.lower() for name in names)
    known = set(mix.labels(1000, "organisation"))
    found["missing"] = sum(name.split(".")[0] not in known for name, _ in asks)
    # Of 1/rank^0.8 over 1,000 names the first has 6.5%, and 90% of the queries are for a name.
    found["first"] = Counter(name for name, _ in asks).most_common(1)[0][1]
    assert {key: count / 30 for key, count in found.items()} == pytest.approx(
        {"A": 60, "AAAA": 25, "HTTPS": 8, "MX": 4, "TXT": 3, "missing": 10, "first": 5.8}
        | {"DO": 80, "mixed": 40, "COOKIE": 10, "ECS": 10},
        abs=2.5,
    )


def test_kept_zones_are_written_once_and_never_in_part(tmp_path):
    def fail(folder):
        (folder / "half").touch()
        raise OSError("full")

    with pytest.raises(OSError, match="full"):
        kept(tmp_path, "zone", fail)
    assert list(tmp_path.iterdir()) == []
    folder = kept(tmp_path, "zone", lambda fresh: (fresh / "whole").touch())
    assert kept(tmp_path, "zone", fail) == folder
    assert [path.name for path in folder.iterdir()] == ["whole"]


def transfer(source, zone):
    query, serial = dns.xfr.make_query(zone)
    with dns.xfr.Inbound(zone, query.question[0].rdtype, serial) as inbound:
        for reply in source.replies(query.to_wire(), tcp=True):
            message = dns.message.from_wire(reply, xfr=True, one_rr_per_rrset=True)
            done = inbound.process_message(message)
    assert done


def test_the_primarys_transfers_lead_from_version_to_version():
    text = Registry(100)
    first = primary.records_of("".join(text.text()))
    source, zone = primary.Primary([primary.whole(first)]), dns.zone.Zone("test.", relativize=False)
    transfer(source, zone)
    text.resign()
    resigned = "".join(text.text())
    source.publish(primary.step(first, primary.records_of(resigned)))
    transfer(source, zone)
    assert zone == dns.zone.from_text(resigned, relativize=False)
    for number in range(5):
        source.publish(primary.step(*map(primary.records_of, text.add(f"added{number}"))))
        transfer(source, zone)
        assert zone.get_rdataset(f"added{number}.test.", Type.DS)
    assert_chain_is_whole(zone)
