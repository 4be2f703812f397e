"""RIPE Atlas results and probe metadata, in the shapes that Atlas publishes."""

import base64
import json

import dns.edns
import dns.message
import dns.rrset
import pytest

PROBES = [
    {"id": 1, "country_code": "US", "asn_v4": 64496, "asn_v6": 64497},
    {"id": 2, "country_code": "US", "asn_v4": 64498, "asn_v6": None},
]
DENVER, DALLAS = (-104.99, 39.74), (-96.8, 32.78)


def abuf(text=None, nsid=None, rcode=0):
    reply = dns.message.make_response(dns.message.make_query("id.server", "TXT", "CH"))
    if nsid:
        reply.use_edns(options=[dns.edns.GenericOption(3, nsid)])
    if text:
        reply.answer.append(dns.rrset.from_text("id.server.", 0, "CH", "TXT", text))
    reply.set_rcode(rcode)
    return base64.b64encode(reply.to_wire()).decode()


def result(probe, **fields):
    common = {"msm_id": 7, "type": "dns", "timestamp": 1613079694, "af": 4, "proto": "UDP"}
    return common | {"prb_id": probe, "dst_addr": "192.0.2.53"} | fields


RESULTS = [
    result(1, result={"rt": 10, "abuf": abuf("den1")}),
    result(1, af=6.0, result={"rt": 20, "abuf": abuf("ignored", nsid=b"ams1")}),
    result(2, result={"rt": 30, "answers": [{"NAME": "hostname.bind", "RDATA": ["dfw1"]}]}),
    result(2, result={"rt": 1, "abuf": abuf(rcode=5)}),
    result(2, result={"rt": 1, "abuf": "AAAA"}),
    result(2, error={"timeout": 5000}),
    result(2, dst_addr=None, af=None, error={"socket": "connect failed"}),
    result(2, resultset=[{"dst_addr": "192.0.2.53", "af": 4, "result": {"rt": 50}}]),
    result(3, result={"rt": 1}),
]


def probe_files():
    places = list(zip(PROBES, (DENVER, DALLAS), strict=True))
    api = [probe | {"geometry": {"type": "Point", "coordinates": at}} for probe, at in places]
    archive = [probe | {"longitude": at[0], "latitude": at[1]} for probe, at in places]
    return {
        "api": json.dumps({"count": 2, "results": api}),
        "archive": json.dumps({"objects": archive}),
        "csv": "probe_id,country_code,asn_v4,asn_v6,latitude,longitude\n"
        "1,US,64496,64497,39.74,-104.99\n2,US,AS64498,,32.78,-96.8\n",
    }


@pytest.mark.parametrize("metadata", ["api", "archive", "csv"])
@pytest.mark.parametrize("lines", [False, True])
def test_results_take_isp_and_region_from_their_probes(report, save, metadata, lines):
    text = "\n".join(map(json.dumps, RESULTS)) if lines else json.dumps(RESULTS)
    found = report(save(text), "--probes", save(probe_files()[metadata]), country="US")
    cells = {
        (isp, region): (row["records"], row["mean_rtt_ms"], round(row["local_mirror_level"], 3))
        for isp, entry in found["servers"]["192.0.2.53"]["isps"].items()
        for region, row in entry["regions"].items()
    }
    assert cells == {
        ("AS64496", "Colorado"): (1, 10, 1),
        ("AS64497", "Colorado"): (1, 20, 0),
        ("AS64498", "Texas"): (6, 40, 0.167),
    }
    assert found["notes"][0] == "records whose client has no country were left out: 1"


def test_results_without_metadata_ask_for_it(refusal, save):
    assert "--probes FILE" in refusal(save(json.dumps(RESULTS)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps([result(1, type="ping")]), "item 1 is not a RIPE Atlas DNS result: its type"),
        (json.dumps([RESULTS[0], {}]), "item 2 is not a RIPE Atlas DNS result: it has no 'prb_id'"),
        (json.dumps([result(1, result={"rt": -3})]), "rt is -3"),
        (json.dumps([result(1, proto="SCTP")]), "proto is 'sctp'"),
        (json.dumps(RESULTS)[:-30], ":1: not valid JSON"),
        ("[" * 100_000, "nests too deeply"),
        ("[]", "no records in"),
    ],
    ids=["ping", "not a result", "negative", "protocol", "cut short", "deep", "empty"],
)
def test_other_json_is_refused_with_the_cause(refusal, save, text, cause):
    assert cause in refusal(save(text, ".json"))


def test_a_probe_listed_in_two_countries_is_refused(refusal, save):
    probes = save("id,country\n1,US\n2,US\n2,US\n1,NL\n")
    assert ":2: probe '1' is listed twice" in refusal(save(json.dumps(RESULTS)), "--probes", probes)


NL_PROBES = "id,country,asn_v4,region\n1,NL,64496,A\n2,NL,64496,A\n"
LINK = "https://atlas.ripe.net/api/v2/probes/1/"


def answer(site="ams1", **fields):
    return result(1, result={"rt": 5, "abuf": abuf(site)}, **fields)


@pytest.mark.parametrize(
    "metadata",
    [
        json.dumps({"objects": [{"id": 1, "probe": LINK, "country_code": "NL"}]}),
        json.dumps([{"probe": "1", "id": 99, "country": "NL"}]),
        f"id,probe,country_code\n1,{LINK},NL\n",
    ],
    ids=["archive", "own name", "archive as csv"],
)
def test_a_link_to_a_probe_is_not_its_name(report, save, metadata):
    assert report(save(json.dumps(answer())), "--probes", save(metadata))["records"] == 1


@pytest.mark.parametrize(
    "other",
    [
        {"dst_name": "NS1.example.org.", "dst_addr": None},
        {},
        {"dst_addr": "192.0.2.54"},
        {"dst_name": "192.0.2.53"},
        {"msm_id": 8},
        {"dst_addr": None},
    ],
    ids=str,
)
def test_a_named_target_is_one_server_however_a_result_gives_it(report, save, other):
    results = save(json.dumps([answer(name="ns1.example.org"), answer(**other)]))
    found = report(results, "--probes", save(NL_PROBES))
    assert {name: row["records"] for name, row in found["servers"].items()} == {
        "ns1.example.org": 2
    }


def test_a_probes_resolvers_stay_apart(report, save):
    parts = [{"dst_name": "one.example"}, {"dst_addr": "192.0.2.2"}]
    found = report(save(json.dumps(result(1, resultset=parts))), "--probes", save(NL_PROBES))
    assert sorted(found["servers"]) == ["192.0.2.2", "one.example"]


@pytest.mark.parametrize(
    ("target", "listed"),
    [
        ({"name": "ns1.example.org"}, "ns1.example.org"),
        ({"dst_addr": "193.0.14.129"}, "K"),
        ({"dst_addr": "2001:07FD:0::1"}, "k.root-servers.net."),
        ({"dst_addr": "192.228.79.201"}, "B"),
        ({"dst_name": "k.root-servers.net"}, "193.0.14.129"),
    ],
    ids=str,
)
def test_the_site_list_finds_the_target_and_so_its_diversion(report, save, target, listed):
    sites = save(f"server,site,country\n{listed},ams,NL\n")
    results = save(json.dumps(answer("lax1", **target)))
    found = report(results, "--probes", save(NL_PROBES), "--sites", sites)
    assert [alert["cause"] for alert in found["alerts"]] == ["diverted"]


def test_a_root_servers_name_and_addresses_are_one_server(report, records):
    by_address = [{"server": "193.0.14.129"}, {"server": "[2001:7fd::1]:53"}]
    assert report(records(*by_address), "--server", "k.root-servers.net")["records"] == 2
    mixed = report(records(*by_address, {"server": "k.root-servers.net"}))
    assert list(mixed["servers"]) == ["k.root-servers.net"]


def test_old_firmware_has_other_names_for_the_address_and_family(report, save):
    old = {"fw": 4400, "prb_id": 1, "timestamp": 1340000000, "pf": 6, "address": "2001:db8::53"}
    old["result"] = {"rt": 5, "answers": [{"NAME": "hostname.bind", "RDATA": "ams1"}]}
    found = report(save(json.dumps(old)), "--probes", save(NL_PROBES))
    assert [(row["server"], row["family"]) for row in found["rssac047"]] == [("2001:db8::53", "6")]
    assert found["sites"][0]["site"] == "Amsterdam"


@pytest.mark.parametrize(
    "row", ["6002.0,NL,64496.0", '"6,002",NL,"64,496"', "6\u00a0002,NL,64 496", "6.002,NL,AS64496"]
)
def test_a_spreadsheets_numbers_still_name_the_probe_and_its_network(report, save, row):
    found = report(save(json.dumps(result(6002))), "--probes", save(f"id,country,asn\n{row}\n"))
    assert list(found["servers"]["192.0.2.53"]["isps"]) == ["AS64496"]


@pytest.mark.parametrize(
    ("rows", "cause"), [("", "lists no probes"), ("9,NL\n", "no country for any of the probes (1)")]
)
def test_metadata_that_fits_no_result_is_the_cause(refusal, save, rows, cause):
    assert cause in refusal(save(json.dumps(answer())), "--probes", save(f"id,country\n{rows}"))
