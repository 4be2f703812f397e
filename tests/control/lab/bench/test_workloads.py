import dns.message
import dns.rdatatype
import dns.zone
import pytest

from hairpin.control.lab.bench import zones
from hairpin.control.lab.bench.options import Options
from hairpin.control.lab.bench.workloads import WORKLOADS
from hairpin.control.lab.network import find_program

SMALL = Options(records=200)


def load(source):
    return dns.zone.from_file(str(source.path), source.origin, relativize=False)


def asked(workload):
    queries = (dns.message.from_wire(b"\0\0" + body) for body in workload.traffic.questions)
    return [query.question[0].name for query in queries]


@pytest.mark.parametrize("characters", [20, 40, 60])
@pytest.mark.parametrize("side", ["inside", "outside"])
def test_names_have_their_length_and_place(tmp_path, side, characters):
    workload = WORKLOADS[f"{side}-{characters}"](tmp_path, SMALL)
    names, zone = asked(workload), load(workload.zones[0])
    assert len(set(names)) == 200
    assert {len(name.to_text(omit_final_dot=True)) for name in names} == {characters}
    assert {name in zone.nodes for name in names} == {side == "inside"}


def test_random_names_are_distinct_and_absent(tmp_path):
    workload = WORKLOADS["nxdomain"](tmp_path, SMALL)
    names, zone = set(asked(workload)), load(workload.zones[0])
    assert len(names) == 200
    assert all(name.is_subdomain(zone.origin) and name not in zone.nodes for name in names)


@pytest.mark.parametrize("signer", ["ldns-signzone", "dnssec-signzone"])
def test_either_signer_makes_a_plain_nsec3_chain(tmp_path, monkeypatch, signer):
    def only_that_signer(name):
        return None if name.endswith("signzone") and name != signer else find_program(name)

    monkeypatch.setattr(zones, "find_program", only_that_signer)
    zone = load(WORKLOADS["nsec3"](tmp_path, SMALL).zones[0])
    chain = [rdata for _, _, rdata in zone.iterate_rdatas(dns.rdatatype.NSEC3)]
    assert len(chain) == 203
    assert {(link.iterations, link.salt) for link in chain} == {(0, b"")}


def test_without_a_signer_the_workload_says_what_it_needs(tmp_path, monkeypatch):
    monkeypatch.setattr(zones, "find_program", lambda _: None)
    with pytest.raises(zones.Unavailable, match="ldns-signzone"):
        WORKLOADS["nsec3"](tmp_path, SMALL)
