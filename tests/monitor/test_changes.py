"""Events put into noisy records are found with their time and cost, and noise alone is not."""

import random
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest

from hairpin.monitor.indicators import KEYS

START = datetime(2026, 3, 2, tzinfo=UTC)
SITES = {"ams1": ("NL", 10), "rtm1": ("NL", 14), "lhr1": ("GB", 40), "grq1": ("NL", 4)}
LOST = {"rtt_ms": "", "site": "", "site_country": ""}


def home(client):
    return "ams1" if client % 2 == 0 else "rtm1"


@pytest.fixture
def measure(records):
    """`route` gives a site, with any extra delay; None for no answer, or False for no query."""

    def write(route, clients=12, hours=12, minutes=10, loss=0.01, seed=1, servers=("ns1",), **same):
        chance, rows = random.Random(seed), []
        for turn in range(hours * 60 // minutes):
            for client in range(clients):
                hour = (turn + client / clients) * minutes / 60
                site = route(hour, client)
                if site is False:
                    continue
                site, extra = site if isinstance(site, tuple) else (site, 0)
                row = {"time": (START + timedelta(hours=hour)).isoformat(), "probe": client}
                row |= {"isp": f"isp{client % 3}", "region": f"r{client % 4}", **same}
                for server in servers:
                    answer = LOST
                    if site and chance.random() >= loss:
                        country, rtt = SITES[site]
                        spike = 200 * (chance.random() < 0.02)
                        rtt += extra + spike + chance.expovariate(1)
                        answer = {"site": site, "site_country": country, "rtt_ms": rtt}
                    rows.append(row | answer | {"server": server})
        chance.shuffle(rows)
        return records(*rows)

    return write


def story(result):
    return [(change["time"][11:], change["kind"]) for change in result["changes"]]


def amsterdam_fails(hour, client, start=6, end=9, spare="lhr1"):
    return spare if home(client) == "ams1" and start <= hour < end else home(client)


def test_a_lost_site_is_named_with_its_time_networks_and_cost(report, measure):
    lost, back = report(measure(amsterdam_fails))["changes"]
    assert (lost["time"], lost["kind"]) == ("2026-03-02 06:00", "site_lost")
    assert (lost["site_lost"], lost["to_sites"], lost["clients"]) == ("Amsterdam", ["London"], 6)
    assert lost["networks"] == [{"isp": f"isp{n}", "regions": ["r0", "r2"]} for n in range(3)]
    assert lost["latency_cost_ms"] == pytest.approx(30, abs=1)
    assert (back["time"], back["site_gained"]) == ("2026-03-02 09:00", "Amsterdam")
    assert back["latency_cost_ms"] == pytest.approx(-30, abs=1)
    assert (lost["ongoing"], back["ongoing"]) == (False, True)


def test_a_change_is_in_every_output(monitor, measure, tmp_path):
    path = measure(lambda hour, client: amsterdam_fails(hour, client, 11, 12))
    page, metrics = tmp_path / "page", tmp_path / "metrics"
    command = ("report", path, "--country", "NL", "--html", page, "--prometheus", metrics)
    for text in (monitor(*command).stdout, page.read_text()):
        assert "2026-03-02 11:00" in text
        assert "ns1: Amsterdam (ams1) was lost, and its clients went to London (+30 ms)." in text
        assert "6 clients on isp0, isp1 and isp2 in r0 and r2" in text
        assert "Still so at the end" in text
    assert 'hairpin_monitor_changes{country="NL"} 1.0' in metrics.read_text()
    assert [monitor(*command, "--fail-on", on).exit_code for on in ("alert", "change")] == [0, 1]


def toss(*key):
    return random.Random(str(key)).random()


EVENTS = {
    "a site goes dark and keeps its route": (
        lambda hour, client: amsterdam_fails(hour, client, spare=None),
        [("06:00", "site_lost"), ("09:00", "site_gained")],
    ),
    "a site is lost to two others": (
        lambda hour, client: amsterdam_fails(hour, client, 6, 12, "lhr1" if client % 4 else "rtm1"),
        [("06:00", "site_lost")],
    ),
    "a site is lost for one round": (
        lambda hour, client: amsterdam_fails(hour, client, 6, 6.16),
        [("06:00", "site_lost"), ("06:10", "site_gained")],
    ),
    "a new site opens": (
        lambda hour, client: "grq1" if hour >= 4 and client % 3 == 0 else home(client),
        [("04:00", "site_gained")],
    ),
    "one client is sent abroad": (
        lambda hour, client: "lhr1" if hour >= 4 and client == 0 else home(client),
        [("04:00", "moved")],
    ),
    "an ISP is down": (
        lambda hour, client: None if 2 <= hour < 3 and client % 3 == 0 else home(client),
        [("02:00", "outage"), ("03:00", "recovery")],
    ),
    "a path grows longer": (
        lambda hour, client: (home(client), 50 * (3 <= hour < 8 and client % 3 == 0)),
        [("03:00", "slower"), ("08:00", "faster")],
    ),
    "probes join and leave": (
        lambda hour, client: (hour >= 6) == (client % 2 == 0) and (home(client), client * 9),
        [],
    ),
    "the probes stop for a while": (lambda hour, client: not 3 <= hour < 7 and home(client), []),
    "the round trip grows a little": (lambda hour, client: (home(client), 4 * (hour > 6)), []),
}


@pytest.mark.parametrize("name", EVENTS)
def test_each_kind_of_event_is_told_apart(report, measure, name):
    route, expected = EVENTS[name]
    assert story(report(measure(route, loss=0.003))) == expected


@pytest.mark.parametrize("seed", range(6))
def test_losses_spikes_and_balanced_routes_are_no_change(report, measure, seed):
    def route(hour, client):
        return "lhr1" if toss(seed, hour, client) < client % 5 / 8 else home(client)

    result = report(measure(route, clients=30, hours=24, loss=0.03 * seed, seed=seed))
    assert result["changes"] == []


def test_a_site_is_lost_even_by_clients_that_are_balanced_over_two(report, measure):
    def route(hour, client):
        return "ams1" if hour < 12 and toss(hour, client) < 0.5 else "lhr1"

    [change] = report(measure(route, hours=24))["changes"]
    assert change["site_lost"] == "Amsterdam"
    assert "11:40" <= change["time"][11:] <= "12:10"


def test_heavy_loss_short_of_an_outage_is_a_change(report, measure):
    def route(hour, client):
        return None if hour >= 12 and toss(hour, client) < 0.4 else home(client)

    [change] = report(measure(route, hours=24))["changes"]
    assert change["kind"] == "outage"
    assert "11:50" <= change["time"][11:] <= "12:20"
    assert change["answered_after"] == pytest.approx(0.6, abs=0.07)


def test_two_rounds_are_enough_if_many_clients_agree(report, measure):
    path = measure(lambda hour, client: amsterdam_fails(hour, client, 6, 12), 60, minutes=360)
    assert story(report(path)) == [("06:00", "site_lost")]


def test_records_need_not_name_their_probe(report, measure):
    path = measure(partial(amsterdam_fails, end=12), probe="", isp="Alpha", region="North")
    [(time, kind)] = story(report(path))
    assert kind == "site_lost"
    assert "05:58" <= time <= "06:00"


def test_a_site_of_several_servers_is_lost_once(report, measure):
    path = measure(amsterdam_fails, servers=("ns1", "ns2"))
    assert [change["servers"] for change in report(path)["changes"]] == [["ns1", "ns2"]] * 2
    assert report(path, "--server", "ns2")["changes"][0]["servers"] == ["ns2"]


def test_one_client_among_many_is_a_change_only_on_request(report, measure, save):
    path = measure(EVENTS["one client is sent abroad"][0], clients=60)
    assert story(report(path)) == []
    assert story(report(path, "--config", save("[evidence]\nclients = 1"))) == [("04:00", "moved")]


def test_clients_that_move_one_by_one_do_not_hide_those_that_move_together(report, measure, save):
    def route(hour, client):
        if client < 16:
            return None if hour >= 9 else "ams1"
        return "rtm1" if hour > 2 + 8 * toss(client) and client % 2 else "ams1"

    config = save("[evidence]\nclient_share = 0.5")
    path = measure(route, clients=100, loss=0)
    assert story(report(path, "--config", config)) == [("09:00", "outage")]


def test_each_period_is_the_report_on_that_period(report, measure, save):
    path = measure(lambda hour, client: not 1 <= hour < 2 and amsterdam_fails(hour, client))
    rival = (
        path.read_text().replace("ns1", "ns2").replace("m1,NL", "m1,BE").replace("s1,NL", "s1,BE")
    )
    files = (path, save(rival.replace("lhr1,GB", "bru1,BE")))
    timeline = report(*files)["timeline"]
    assert (timeline["step_seconds"], len(timeline["times"])) == (600, 72)
    assert timeline["overall"]["records"][5:13] == [24, *[None] * 6, 24]
    for index in (0, 35, 36, 60):
        since, until = timeline["times"][index : index + 2]
        alone = report(*files, "--since", since, "--until", until)
        assert {key: timeline["overall"][key][index] for key in KEYS} == alone["overall"]
        shares = {
            site["site"]: site["shares"][index] for site in timeline["servers"]["ns1"]["sites"]
        }
        assert {site: share for site, share in shares.items() if share} == pytest.approx(
            {row["site"]: row["share"] for row in alone["sites"] if row["server"] == "ns1"},
            abs=1e-6,
        )


@pytest.mark.parametrize(
    ("times", "plotted"),
    [
        (["2026-03-02"] * 3, False),
        (["", ""], False),
        (["2026-03-02T00:00:00.1Z", "2026-03-02T00:00:00.2Z"], False),
        (["2026-03-02T00:00:00Z", "2026-03-02T00:00:01Z", ""], True),
        (["1970-01-01", "2026-03-02", "2026-03-03", "9999-12-01"], True),
    ],
)
@pytest.mark.parametrize("answer", [{}, LOST, {"rtt_ms": 0}])
def test_any_span_of_time_gives_a_page(report, records, tmp_path, times, plotted, answer):
    result = report(records(*({"time": time} | answer for time in times)), "--html", tmp_path / "p")
    assert (result["timeline"] is not None) == plotted == ("<svg" in (tmp_path / "p").read_text())
