"""Alerts, RSSAC047, the terminal, Prometheus text and the exit status."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

FAR = {"site": "lax1", "site_country": "US", "rtt_ms": 280}
LOST = {"rtt_ms": "", "site": "", "site_country": ""}


@pytest.fixture
def one_region_astray(records):
    regions = [{"isp": isp, "region": f"r{n}"} for isp in ("Alpha", "Beta") for n in range(9)]
    stray = {"isp": "Beta", "region": "Limburg", "probe": "stray", **FAR}
    return records(*[*regions, stray] * 5)


def test_a_fault_that_the_average_hides_still_names_its_isp_and_region(report, one_region_astray):
    result = report(one_region_astray)
    assert result["overall"]["main_error_level"] == 0
    assert [alert["message"] for alert in result["alerts"]] == [
        "ns1: on Beta in Limburg, 0% of queries reached a site in NL; others went to lax1 (US)",
    ]
    assert [client["probe"] for client in result["far_clients"]] == ["stray"]
    limburg = result["servers"]["ns1"]["isps"]["Beta"]["regions"]["Limburg"]
    assert limburg["main_error_level"] == 12


def test_an_unmirrored_server_is_named_when_it_drags_the_whole_down(report, records):
    result = report(records({}, {"server": "ns2", **FAR, "rtt_ms": 200}))
    assert result["overall"]["main_error_level"] == 8
    assert [alert["server"] for alert in result["alerts"]] == ["ns2"]


def test_a_detour_inside_a_large_country_is_far_too(report, records, save):
    sites = save("site,country,latitude,longitude\neast,US,40.7,-74\nwest,US,34,-118.2\n")
    client = {"country": "US", "site_country": "US", "latitude": 40.7, "longitude": -74}
    path = records(client | {"site": "east"}, client | {"site": "west", "probe": "stray"})
    [far] = report(path, "--sites", sites, country="US")["far_clients"]
    assert (far["probe"], far["nearest_km"]) == ("stray", 0)
    assert far["distance_km"] == pytest.approx(3936, abs=15)  # New York to Los Angeles


def test_rssac047_judges_each_family_and_transport(report, records):
    def rows(family, transport, rtt, lost):
        path = {"family": family, "transport": transport}
        return [path | {"rtt_ms": rtt}] * (100 - lost) + [path | LOST] * lost

    path = records(
        *rows(4, "udp", 250, 4), *rows(4, "tcp", 500, 5), *rows(6, "udp", 251, 0),
        *rows(6, "tcp", 1, 100),
    )  # fmt: skip
    keys = ("family", "transport", "availability", "availability_met", "latency_met")
    assert [tuple(row[key] for key in keys) for row in report(path)["rssac047"]] == [
        ("4", "udp", 0.96, True, True),
        ("4", "tcp", 0.95, False, True),
        ("6", "udp", 1, True, False),
        ("6", "tcp", 0, False, False),
    ]


def test_a_server_that_never_answers_is_an_alert_in_every_output(monitor, records, tmp_path):
    outputs = ("--html", tmp_path / "page", "--prometheus", tmp_path / "metrics")
    result = monitor("report", records(LOST), "--country", "NL", *outputs)
    alert = "ns1: 0% of queries were answered, short of 96%;"
    alert += " the most failures were on Alpha in North"
    assert alert in result.stdout
    assert alert in (tmp_path / "page").read_text()
    assert 'hairpin_monitor_alerts{country="NL"} 1.0' in (tmp_path / "metrics").read_text()


def test_the_exit_status_tells_cron_only_on_request(monitor, records, one_region_astray):
    def statuses(path):
        choices = ([], *(["--fail-on", each] for each in ("overall", "alert", "change")))
        return [monitor("report", path, "--country", "nl", *each).exit_code for each in choices]

    assert statuses(records({})) == [0, 0, 0, 0]
    assert statuses(one_region_astray) == [0, 0, 1, 1]
    assert statuses(records({}, FAR)) == [0, 1, 1, 1]


@pytest.mark.parametrize(
    ("rows", "status", "verdict"),
    [
        ([LOST], 1, "is down: no query was answered"),
        ([LOST, FAR], 1, "is degraded: only 50% of queries are answered"),
        ([FAR, LOST | {"server": "ns2"}], 1, "is degraded: only 50% of queries are answered"),
        ([LOST, *[FAR] * 9], 0, "is at error level 0 overall"),
    ],
)
def test_a_dead_service_fails_though_no_mirror_is_known(
    monitor, report, records, rows, status, verdict
):
    path = records(*rows)
    assert monitor("report", path, "--country", "NL", "--fail-on", "overall").exit_code == status
    result = report(path)
    assert verdict in result["verdict"]
    assert result["degraded"] == bool(status)
    assert list(result["overall"].values()) == [0] * 5


def test_prometheus_text_parses_and_keeps_labels_whole(monitor, records):
    isp = 'A"} 1 \\'
    path = records({"isp": isp}, {"isp": isp, **FAR})
    text = monitor("report", path, "--country", "NL", "--prometheus", "-").stdout
    samples = {s.name: s for f in text_string_to_metric_families(text) for s in f.samples}
    assert samples["hairpin_monitor_main_error_level"].value == 12
    assert samples["hairpin_monitor_median_rtt_seconds"].value == 0.145
    region = samples["hairpin_monitor_region_local_mirror_level"]
    assert (region.labels["isp"], region.value) == (isp, 0.5)


def test_names_cannot_style_or_drive_the_terminal(monitor, records):
    site = "\x1b]0;title\x07[bold]x[/nothing]:smile:\u202e"
    path = records({}, {**FAR, "site": site, "isp": "[red]\x1b[2J"})
    output = monitor("report", path, "--country", "NL").stdout
    assert "\\027]0;title\\007[bold]x[/nothing]:smile:\\226\\128\\174" in output
    assert "[red]\\027[2J" in output
    assert all(line.isprintable() for line in output.split("\n"))


def test_long_lists_are_cut_unless_all_is_asked_for(monitor, records):
    command = ("report", records(*({"isp": f"isp{n:02}"} for n in range(40))), "--country", "NL")
    assert "isp39" not in monitor(*command).stdout
    assert "isp39" in monitor(*command, "--all").stdout


def test_an_output_never_overwrites_an_input(monitor, records):
    path = records({})
    before = path.read_bytes()
    assert monitor("report", path, "--country", "NL", "--html", path).exit_code == 2
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--server", "ns9"], "no records for server ns9; there are some for ns1"),
        (["--isp", "Gamma"], "no records for ISP Gamma; there are some for Alpha"),
        (["--since", "2030-01-01"], "no records in that period; they run from 2025-03-01"),
        (["--html", "/nonexistent/page.html"], "cannot write /nonexistent/page.html"),
    ],
)
def test_an_empty_selection_or_a_bad_path_is_explained(refusal, records, options, message):
    assert message in refusal(records({}), *options)


def test_the_wrong_country_lists_the_right_ones(refusal, records):
    assert "clients in UK; there are some from GB" in refusal(
        records({"country": "GB"}), country="UK"
    )
