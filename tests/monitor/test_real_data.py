"""Public RIPE Atlas measurements, with the column mappings that the manual gives."""

import csv
import re
import sqlite3

import pytest

from hairpin.monitor.roots import letter_at
from support.shared import DATA, needs_data

pytestmark = needs_data

ANYCAST = DATA / "anycast"
PROBES = ("--probes", ANYCAST / "probes-20181211.csv")
SITES = ("--sites", ANYCAST / "root-sites-2024.csv")
B_ROOT = (
    f"b.root-servers.net={ANYCAST / 'b-root-20181212.csv'}",
    *("--column", "time=timestamp", "--column", "rtt_ms=rtt", "--column", "site=hostnameBind"),
    *("--column", "probe=probeID", "--column", "transport=proto"),
)
ROOTS_2015 = (
    *(f"{letter}.root-servers.net={ANYCAST / f'{letter}-root-2015.csv'}" for letter in "fikl"),
    *("--column", "rtt_ms=min_rtt_ms", "--column", "probe=probe_id"),
)


def load(database, table, path):
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    database.execute(f"create table {table} ({','.join(header)})")
    database.executemany(f"insert into {table} values ({','.join('?' * len(header))})", rows)


def test_sql_confirms_the_report_on_b_root_in_the_united_states(report, save):
    """Regions are bands of longitude, so that both sides can be given the same ones."""
    database = sqlite3.connect(":memory:")
    load(database, "results", ANYCAST / "b-root-20181212.csv")
    load(database, "listed", PROBES[1])
    database.execute(
        """create table probes as select probe_id, country_code,
           cast(longitude / 15 as integer) as region,
           coalesce(nullif(asn_v4, ''), nullif(asn_v6, '')) as asn from listed"""
    )
    expected = database.execute(
        """with answers as (
             select asn, region, iif(rcode = '0', cast(rtt as real), null) as rtt,
                    hostnameBind glob '*b[1-5]-lax*' or hostnameBind glob '*b[1-5]-mia*' as local
             from results join probes on probeID = probe_id where country = 'US'),
           regions as (
             select asn, avg(coalesce(rtt < 150, 0)) as good, avg(local) as local,
                    avg(rtt) / 100 as mean from answers group by asn, region),
           isps as (
             select avg(good) as good, avg(local) as local,
                    sqrt(abs(avg(mean * mean) - avg(mean) * avg(mean))) as spread
             from regions group by asn)
           select avg(good), avg(local), avg(spread) from isps"""
    ).fetchone()
    rows = database.execute("select * from probes").fetchall()
    database.close()
    lines = (",".join("" if cell is None else str(cell) for cell in row) for row in rows)
    probes = save("probe,country,region,asn\n" + "\n".join(lines) + "\n")

    # Resolvers that intercepted the query are not B-root's sites, whatever airport they name.
    b_only = save("[[patterns]]\nmatch = '^(?!b[1-5]-)'\ncountry = 'ZZ'\n", ".toml")
    result = report(*B_ROOT, "--probes", probes, *SITES, "--config", b_only, country="US")
    keys = ("rtt_status_level", "local_mirror_level", "rtt_diff_level")
    assert [result["overall"][key] for key in keys] == pytest.approx(expected, abs=1e-7)


def test_b_root_was_near_for_americans_and_far_for_germans(report):
    """In December 2018 its only sites were Los Angeles and Miami."""
    home = report(*B_ROOT, *PROBES, *SITES, country="US")
    assert [site["site"] for site in home["sites"][:2]] == ["Los Angeles", "Miami"]
    assert home["overall"]["main_error_level"] == 0
    away = report(*B_ROOT, *PROBES, country="DE")
    assert not away["servers"]["b.root-servers.net"]["mirrored"]
    assert away["overall"]["rtt_status_level"] < home["overall"]["rtt_status_level"] / 2


def test_f_root_sent_poland_to_atlanta_past_its_site_in_warsaw(report):
    result = report(*ROOTS_2015, *PROBES, *SITES, country="PL")
    assert result["sites"][0]["site"] == "Atlanta"
    assert result["servers"]["f.root-servers.net"]["main_error_level"] == 8 + 4 + 2
    assert any("others went to atl (US)" in alert["message"] for alert in result["alerts"])


def test_quad9_results_are_read_from_atlas_json(report, save):
    results = ANYCAST / "quad9-id-server-29096558.json"
    assert "left out: 35" in report(results, *PROBES, country="DE")["notes"][0]
    # One stand-in country takes in all 96: 3 got no reply, and 6 an error from a middlebox.
    lines = results.read_text().splitlines()
    ids = {line.partition('"prb_id":')[2].partition(",")[0] for line in lines} - {""}
    everyone = save("id,country\n" + "".join(f"{probe},NL\n" for probe in ids))
    result = report(results, "--probes", everyone)
    [service] = result["rssac047"]
    assert (service["records"], service["availability"]) == (96, 87 / 96)
    assert result["sites"][0]["site"] == "Amsterdam"


def test_every_root_address_in_the_root_zone_has_its_letter():
    zone = (DATA / "root/root-2026010500.zone").read_text()
    glue = re.findall(r"^(\w)\.root-servers\.net\.\s+\d+\s+IN\s+A+\s+(\S+)", zone, re.MULTILINE)
    assert len(glue) == 26
    assert [letter_at(address) for _, address in glue] == [letter for letter, _ in glue]


@pytest.mark.parametrize("country", ["US", "DE", "NL", "FR", "GB", "RU", "BR"])
def test_b_root_on_a_healthy_day_has_few_alerts_and_no_changes(report, country):
    result = report(*B_ROOT, *PROBES, *SITES, country=country)
    assert len(result["alerts"]) <= 5
    assert all(alert["records"] >= 5 for alert in result["alerts"])
    assert result["changes"] == []


@pytest.fixture(scope="module")
def americans():
    with (ANYCAST / "b-root-20181212.csv").open() as results, PROBES[1].open() as listed:
        networks = {probe["probe_id"]: probe["asn_v4"] for probe in csv.DictReader(listed)}
        rows = [row for row in csv.DictReader(results) if row["country"] == "US"]
    return [row | {"asn": networks.get(row["probeID"])} for row in rows]


@pytest.fixture
def altered(report, save):
    def run(rows):
        lines = [rows[0].keys(), *(map(str, row.values()) for row in rows)]
        path = save("".join(",".join(line) + "\n" for line in lines))
        return report(f"b.root-servers.net={path}", *B_ROOT[1:], *PROBES, *SITES, country="US")

    return run


TIME_OUT = {"rtt": "-1", "rcode": "-1", "hostnameBind": ""}
ABROAD = {"rtt": "170", "rcode": "0", "hostnameBind": "b1-ams"}


@pytest.mark.parametrize(
    ("asn", "fault", "cause"),
    [("7922", TIME_OUT, "no_answer"), ("209", TIME_OUT, "no_answer"), ("701", ABROAD, "diverted")],
)
def test_an_isps_outage_put_into_b_root_is_its_one_alert(altered, americans, asn, fault, cause):
    result = altered([row | fault if row["asn"] == asn else row for row in americans])
    assert [(alert["cause"], alert["isp"]) for alert in result["alerts"]] == [(cause, f"AS{asn}")]


def test_the_loss_of_miami_put_into_b_root_is_its_one_change(altered, americans):
    rows = []
    for hour in range(8):
        for row in americans:
            later = row | {"timestamp": int(row["timestamp"]) + 3600 * hour}
            if hour >= 6 and "mia" in row["hostnameBind"] and row["rcode"] == "0":
                later |= {"hostnameBind": "b1-lax", "rtt": float(row["rtt"]) + 40}
            rows.append(later)
    [change] = altered(rows)["changes"]
    assert (change["time"], change["site_lost"]) == ("2018-12-12 06:00", "Miami")
    assert change["latency_cost_ms"] == pytest.approx(40, abs=2)
