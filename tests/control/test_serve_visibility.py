"""`stats`, metrics, `top` and `trace`, against a real server."""

import json
import os
import pty
import select
import socket
import subprocess
import urllib.request
from contextlib import contextmanager

import dns.message
import dns.opcode
import pytest
from prometheus_client.parser import text_string_to_metric_families

from hairpin.control.lab.network import Lab
from hairpin.control.samples import tracing
from support.server import HAIRPIN, Server, eventually, free_port, zone_text
from support.shared import needs_root


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("visible"), free_port()
    (folder / "zone").write_text(zone_text(serial=2026010500))
    config = f'[server]\nmetrics = "127.0.0.1:{port}"'
    with Server(folder, folder / "zone", config=config) as server:
        server.metrics_port = port
        yield server


def scrape(server):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{server.metrics_port}/metrics", timeout=60) as page:
        families = text_string_to_metric_families(page.read().decode())
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in families
        for sample in family.samples
    }


@contextmanager
def trace(server, *options):
    command = [*HAIRPIN, "trace", *map(str, options), "--state-dir", server.state_dir]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stderr.readline().startswith(b"tracing")
            yield process
        finally:
            process.kill()


def strange_query():
    query = dns.message.make_query("www.example.org.", "MX")
    query.set_opcode(dns.opcode.STATUS)
    return query


def test_metrics_split_by_tier_transport_rcode_and_type(server):
    server.ask("no.example.org.", "SRV", tcp=True)
    found = scrape(server)
    assert found["hairpin_replies_by_rcode_total", "NXDOMAIN", "userspace", "tcp"] == 1
    assert found["hairpin_replies_by_type_total", "userspace", "tcp", "SRV"] == 1
    assert found["hairpin_outcomes_total", "nxdomain", "userspace", "tcp"] == 1
    assert found["hairpin_answered_total", "xdp", "udp"] == 0
    assert found["hairpin_zone_serial", "example.org."] == 2026010500
    assert 0 < found["hairpin_zone_age_seconds", "example.org."] < 3600
    assert found["hairpin_zone_error", "example.org."] == 0


def test_an_idle_scraper_blocks_nobody(server):
    with socket.create_connection(("127.0.0.1", server.metrics_port)):
        assert scrape(server)["hairpin_zone_available", "example.org."] == 1


def test_stats_prints_a_table_or_json(server):
    server.ask("example.net.", "NAPTR")
    rows = [line.split() for line in server.run("stats").stdout.splitlines()]
    assert rows[0] == ["xdp", "tc", "userspace"]
    assert ["type", "NAPTR", "0", "0", "1"] in rows
    assert json.loads(server.run("stats", "--json").stdout)["rcodes"]["userspace"]["REFUSED"] == 1


def test_trace_prints_json_lines_for_the_loops_and_for_python(server):
    with trace(server, "--json", "--count", 3) as process:
        server.ask("www.example.org.")
        server.ask("www.example.org.", "AAAA", tcp=True)
        server.ask(strange_query())
        lines = [json.loads(line) for line in process.stdout]
        assert process.wait() == 0
    keys = "type", "transport", "outcome", "rcode"
    assert sorted(tuple(line[key] for key in keys) for line in lines) == [
        ("A", "udp", "answer", "NOERROR"),
        ("AAAA", "tcp", "nodata", "NOERROR"),
        ("MX", "udp", "notimp", "NOTIMP"),
    ]
    assert {line["server"] for line in lines} == {f"127.0.0.1:{server.port}"}


def test_trace_text_keeps_control_characters_from_the_terminal(server):
    with trace(server, "--count", 1) as process:
        server.ask("\\027[2J\\010.example.org.")
        line = process.stdout.read()
    assert b" \\027[2J\\010.example.org. A nxdomain NXDOMAIN " in line


def test_tcpdump_reads_the_pcap(server, tmp_path):
    with trace(server, "--pcap", tmp_path / "out.pcap", "--count", 1) as process:
        server.ask("www.example.org.")
        assert process.wait(60) == 0

    def tcpdump(*options):
        pcap = (tmp_path / "out.pcap").read_bytes()
        return subprocess.check_output(
            ["tcpdump", "-nvv", *options, "-r", "-"], input=pcap
        ).decode()

    assert "[udp sum ok]" in tcpdump()
    shown = tcpdump("-T", "domain")
    assert f"> 127.0.0.1.{server.port}: " in shown
    assert "A? www.example.org." in shown
    assert "bad cksum" not in shown


def test_tracing_ends_with_its_client(server):
    with trace(server, "--every", 7):
        assert server.client.status()["trace_every"] == 7
        assert "another trace is running" in server.run("trace").stderr
    eventually(lambda: server.client.status()["trace_every"] == 0)


@needs_root
def test_trace_covers_the_kernel_and_names_the_reason_for_a_pass(tmp_path):
    (tmp_path / "zone").write_text(zone_text())
    with (
        Lab() as lab,
        Server(tmp_path, tmp_path / "zone", lab=lab) as server,
        tracing(server.state_dir, 1) as samples,
    ):
        server.ask("www.example.org.", address=lab.server.ipv6)
        server.ask(strange_query())
        seen = []
        while not seen or seen[-1]["outcome"] != "notimp":
            seen.append(next(samples).fields)
    answer = next(each for each in seen if each["outcome"] == "answer")
    assert (answer["tier"] in ("xdp", "tc"), answer["server"]) == (True, "[2001:db8::1]:53")
    assert ("xdp", "pass_opcode") in [(each["tier"], each["outcome"]) for each in seen]


def test_top_draws_the_tiers_and_zones_and_quits_on_q(server):
    ours, theirs = pty.openpty()
    command = [*HAIRPIN, "top", "--state-dir", server.state_dir]
    env = {**os.environ, "TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    screen = bytearray()

    def drawn(text):
        while select.select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 65536))
        return text in screen

    process = subprocess.Popen(command, stdin=theirs, stdout=theirs, env=env)
    try:
        eventually(lambda: drawn(b"2026010500"))
        os.write(ours, b"q")
        eventually(lambda: drawn(b"\x1b[?1049l"))  # back from the alternate screen
        assert process.wait(60) == 0
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)
    assert b"answers/s" in screen
