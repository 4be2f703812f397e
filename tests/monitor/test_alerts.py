"""One alert for each cause, and none without evidence."""

import pytest

FAR = {"site": "lax1", "site_country": "US", "rtt_ms": 280}
LOST = {"rtt_ms": "", "site": "", "site_country": ""}
SLOW = {"rtt_ms": 200}
NAMELESS = {"site": "", "site_country": ""}
HEALTHY = [{"isp": f"isp{n % 20}", "region": f"r{n % 21}"} for n in range(420)]


def causes(result):
    return [(alert["cause"], alert["isp"], alert["records"]) for alert in result["alerts"]]


def test_a_detour_is_one_alert_whichever_indicators_it_moves(report, records):
    rival = {"server": "ns2", "region": "South", **FAR, "rtt_ms": 90}
    [alert] = report(records({}, {"region": "South", **FAR}, rival))["alerts"]
    assert (alert["cause"], alert["isp"], alert["regions"]) == ("diverted", "Alpha", ["South"])
    assert alert["indicators"] == [
        "local_mirror_level",
        "rtt_status_level",
        "route_warn_level",
        "rtt_diff_level",
    ]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(LOST, "no_answer"), (FAR, "diverted"), (NAMELESS, "unplaced"), (SLOW, "slow")],
)
@pytest.mark.parametrize("varying", ["probe", "isp", "region"])
def test_five_queries_in_one_isp_or_region_are_enough(report, records, fault, cause, varying):
    rows = [{"isp": "Beta", "region": "Zeeland", varying: f"x{n}", **fault} for n in range(5)]
    [alert] = report(records(*HEALTHY, *rows))["alerts"]
    assert (alert["cause"], alert["records"]) == (cause, 5)
    assert len(alert["networks"]) == (5 if varying == "isp" else 1)
    fewer = report(records(*HEALTHY, *rows[1:]))
    assert fewer["alerts"] == []
    assert fewer["notes"][-1].endswith("too few or scattered for an alert: 4")


def test_scattered_probes_count_only_if_they_share_a_destination(report, records):
    def scattered(fault):
        return [{"isp": f"x{n}", "region": f"r{n}", **fault} for n in range(10)]

    assert report(records(*HEALTHY, *scattered(LOST), *scattered(SLOW)))["alerts"] == []
    assert causes(report(records(*HEALTHY, *scattered(FAR)))) == [("diverted", "x0", 10)]


def test_the_usual_losses_of_a_diverted_network_are_no_alert(report, records):
    assert causes(report(records({}, *[FAR] * 400, *[LOST] * 6))) == [("diverted", "Alpha", 400)]


def test_other_destinations_are_other_causes(report, records):
    tokyo = FAR | {"site": "nrt1", "site_country": "JP", "isp": "Beta"}
    result = report(records(*HEALTHY, *[FAR] * 3, *[FAR | {"site": "lax2"}] * 4, *[tokyo] * 5))
    assert causes(result) == [("diverted", "Alpha", 7), ("diverted", "Beta", 5)]


def test_an_isp_that_is_down_for_every_server_is_one_alert(report, records):
    servers = [f"ns{n}" for n in range(6)]
    rows = [row | {"server": name} for name in servers for row in [{}, {"isp": "Beta", **LOST}] * 5]
    [alert] = report(records(*rows))["alerts"]
    assert (alert["servers"], alert["isp"], alert["records"]) == (servers, "Beta", 30)
    assert alert["message"].startswith("ns0, ns1, ns2 and 3 more servers: 50% of queries")


def test_a_dead_family_is_one_alert_that_names_its_paths(report, records):
    rows = [
        {"family": family, "transport": transport} | (LOST if family == 6 else {})
        for family in (4, 6)
        for transport in ("udp", "tcp")
    ]
    [alert] = report(records(*rows * 5))["alerts"]
    assert alert["message"].startswith("ns1 over IPv6 UDP and IPv6 TCP: 0% of queries")


def test_route_and_spread_have_alerts_where_nothing_else_explains_them(report, records):
    rival = {"server": "ns2", **FAR, "rtt_ms": 5}
    assert causes(report(records(*[{}, rival] * 5))) == [("outrun", "Alpha", 5)]
    [alert] = report(records(*[rival, rival | {"region": "South", "rtt_ms": 240}] * 5))["alerts"]
    assert alert["message"].endswith("uneven: Alpha takes 240 ms in South, against 5.0 ms in North")


def test_a_median_needs_its_records_however_small_the_measurement(report, records):
    assert report(records(*[FAR] * 4))["alerts"] == []
    assert report(records(*[FAR] * 5))["alerts"][0]["indicator"] == "median_latency"


def test_the_evidence_needed_is_configurable(report, records, save):
    path = records(*HEALTHY, {"isp": "Beta", **LOST})
    config = save("[evidence]\nrecords = 1\n")
    assert causes(report(path, "--config", config)) == [("no_answer", "Beta", 1)]
