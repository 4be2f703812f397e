"""The whole harness against real servers, at small sizes. No test here judges a speed."""

import json
import os

import pytest
import typer
from typer.testing import CliRunner

from hairpin.control.cli.bench import bench
from hairpin.control.lab.bench import disturbing, loading, report, scenes, suites
from hairpin.control.lab.bench.options import Options
from hairpin.control.lab.bench.peers import PEERS, Peer
from support.server import hairpin
from support.shared import needs_root


def invoke(*arguments):
    app = typer.Typer(rich_markup_mode=None)
    app.command()(bench)
    return CliRunner().invoke(app, arguments)


def measure(name, *servers):
    result = suites.run([name], Options(servers, runs=1, duration=0.02, records=500))
    assert suites.succeeded(result), report.render(result)
    (entry,) = (*result["workloads"], *result["measurements"])
    assert not any(row["problems"] for row in entry["results"]), report.render(result)
    return {row["server"]: row for row in entry["results"]}, report.render(result)


@pytest.mark.parametrize(
    "arguments",
    [("-w", "hits,typo"), ("--suite", "typo"), ("-s", "typo"), ("--runs", "0"), ("--cpu", "9999")],
)
def test_wrong_usage_names_the_option(arguments):
    done = invoke(*arguments)
    assert done.exit_code == 2
    assert "Invalid value" in done.output


def test_without_root_it_says_what_it_needs(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    done = invoke()
    assert done.exit_code == 1
    assert "needs root" in done.output


@needs_root
def test_an_unsigned_root_zone_is_refused(tmp_path):
    path = tmp_path / "root.zone"
    path.write_text(". 60 SOA a. b. 1 2 3 4 5\n. 60 NS a.\nexample. 60 NS a.\n")
    done = invoke("--root-zone", str(path))
    assert done.exit_code == 1
    assert "not a signed root zone" in done.output


@needs_root
def test_hits_run_against_every_server():
    done = hairpin("bench", "-w", "hits", "--records=5000", "--runs=1", "--duration=0.02", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    (workload,) = result["workloads"]
    rows = {row["server"]: row for row in workload["results"]}
    assert (result["format"], workload["name"]) == (1, "hits")
    assert list(rows) == ["hairpin", "hairpin-userspace", "limit", "gdnsd", "nsd", "knot", "bind"]
    assert all(row["rate"] > 0 and not row["problems"] for row in rows.values())
    ours = rows["hairpin"]
    assert ours["answered"] == {"xdp": ours["replies"], "tc": 0, "userspace": 0}
    assert ours["sample"]["compared"] > 200
    # A header, a question of 22 + 4 bytes, one compressed A record and an empty OPT.
    assert ours["mean_bytes"] == 12 + 26 + 16 + 11


@needs_root
def test_the_generated_root_is_labelled_and_half_referrals():
    rows, text = measure("root", "hairpin", "nsd", "gdnsd")
    assert list(rows) == ["hairpin", "nsd"]
    assert "Generated root-like zone" in text
    assert rows["nsd"]["rcodes"]["NXDOMAIN"] / rows["nsd"]["replies"] == pytest.approx(
        0.5, abs=0.05
    )


@needs_root
def test_each_variant_answers_from_its_own_tier():
    tiers = {"generic": "xdp", "tc": "tc", "ratelimit": "xdp", "trace": "xdp"}
    rows, _ = measure("features", *(f"hairpin-{variant}" for variant in tiers))
    for variant, tier in tiers.items():
        answered = rows[f"hairpin-{variant}"]["answered"]
        assert max(answered, key=answered.get) == tier
    assert rows["hairpin-trace"]["traced"] > 0


@needs_root
def test_a_peer_that_cannot_start_is_reported_and_the_rest_run(monkeypatch):
    monkeypatch.setitem(PEERS, "nsd", Peer("nsd", "-v", lambda _: ["-c", "/absent.conf"]))
    result = suites.run(["hits"], Options(("limit", "nsd"), runs=1, duration=0.02, records=500))
    limit, nsd = result["workloads"][0]["results"]
    assert limit["rate"] > 0
    assert "absent.conf" in nsd["problems"][0]
    assert "NSD (!)" in report.render(result)


@needs_root
@pytest.mark.parametrize(
    ("name", "servers", "figure", "heading"),
    [
        ("passing", (), "rate", "ns added"),
        ("latency", ("hairpin",), "p99_microseconds", "Median, us"),
        ("sockets", ("hairpin-userspace", "nsd"), "tcp_rate", "TCP x NSD"),
        ("zones", ("hairpin", "gdnsd"), "bytes", "First answer, s"),
        ("update", ("hairpin", "knot", "bind"), "milliseconds", "Slowest, ms"),
    ],
)
def test_a_measurement_gives_its_figure(name, servers, figure, heading):
    rows, text = measure(name, *servers)
    assert set(servers) <= rows.keys()
    assert all(row[figure] > 0 for row in rows.values())
    assert heading in text


@needs_root
def test_start_up_is_measured_from_text_and_from_an_image():
    rows, text = measure("startup", "hairpin", "knot")
    assert list(rows) == ["hairpin", "hairpin-image", "knot"]
    for row in (rows["hairpin"], rows["hairpin-image"]):
        assert row["seconds"] <= row["kernel_seconds"]
        assert 0 < row["shadow_bytes"] < row["kernel_bytes"] < row["bytes"]
        assert row["verified_instructions"].keys() == {"xdp", "tc"}
    assert rows["knot"]["kernel_bytes"] == 0
    assert "The verifier's count" in text


@needs_root
def test_a_real_shape_agrees_with_nsd_and_comes_from_the_kernel():
    rows, _ = measure("hosting", "hairpin", "nsd", "gdnsd")
    assert rows["hairpin"]["sample"]["compared"] > 20
    assert rows["hairpin"]["rcodes"].keys() == {"NOERROR", "NXDOMAIN"}


@needs_root
@pytest.mark.parametrize(
    ("name", "servers", "figure", "heading"),
    [
        ("tenfold", ("knot",), "tenth_bytes", "Knot, MB"),
        ("ixfr", ("hairpin", "nsd", "knot"), "cpu_milliseconds", "NSD, CPU ms"),
        ("resign", ("nsd", "knot"), "seconds", "Every signature replaced"),
        ("secondaries", ("nsd", "knot"), "seconds", "secondary zones: restart"),
        ("axfr", ("nsd", "knot"), "seconds", "12 AXFRs at once"),
    ],
)
def test_loading_and_changing_give_their_figures(name, servers, figure, heading):
    rows, text = measure(name, *servers)
    assert all(rows[server][figure] > 0 for server in servers)
    assert heading in text


@needs_root
def test_long_work_is_disturbed_by_updates_and_by_sigterm(tmp_path):
    row = disturbing.disturb(scenes.reloading(tmp_path, Options(scale=0.001)), "hairpin")
    assert row["updates"] > 0
    assert min(row["slowest_milliseconds"], row["stop_seconds"]) > 0


@pytest.mark.parametrize(
    ("failing", "blamed"),
    [({"nsd"}, []), ({"hairpin", "nsd"}, ["hairpin"]), ({"hairpin", "nsd", "knot"}, [])],
)
def test_hairpin_must_load_a_costly_zone_if_any_peer_does(tmp_path, monkeypatch, failing, blamed):
    def start(name, *_):
        return {"server": name, "problems": ["it exited"] * (name in failing)}

    monkeypatch.setattr(loading, "start", start)
    rows = loading.costly_shapes(tmp_path, Options(scale=0.0001))[:3]
    assert [row["server"] for row in rows if row["problems"]] == blamed
    assert {row["server"] for row in rows if "not_loaded" in row} == failing - set(blamed)
