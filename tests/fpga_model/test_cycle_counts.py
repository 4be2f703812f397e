"""Counts of simulated cycles, which do not depend on the machine that runs them."""

import pytest

from hairpin.compiler.text.zonefile import parse_zone
from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model.bench import Traffic, simulate
from hairpin.fpga_model.measure import Link, latencies
from hairpin.fpga_model.tables import Tables
from hairpin.fpga_model.workload import frame, query
from support.fpga_frames import SETTINGS, V4
from support.fpga_reference import contents_of, tables_for
from support.fpga_zones import KINDS, large_text, name_of_kind, nsec_text, slowest_case

pytestmark = pytest.mark.usefixtures("verilator")


@pytest.fixture(scope="module")
def large(roomy):
    return Tables.build(contents_of([parse_zone(large_text()).zone]), roomy)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [20, 40, 60])
def test_line_rate_with_20000_records(large, kind, length):
    frames = [frame(query(from_text(name_of_kind(kind, n, length)), 1, n), V4) for n in range(400)]
    link = Link()
    run = simulate(large, SETTINGS, Traffic(frames, rx=link.pace, tx=link.pace))
    assert run.counters[kind] == len(frames)
    assert 0.99 <= link.share(run) <= 1.0001


@pytest.mark.parametrize("listener", SETTINGS.listeners, ids=["IPv4", "IPv6"])
def test_line_rate_when_every_query_has_a_cookie(tables, listener):
    message = query(from_text("ns.example.org"), 1, 7, 1232, False, [(10, b"12345678")])
    link = Link()
    run = simulate(
        tables, SETTINGS, Traffic([frame(message, *listener)] * 300, rx=link.pace, tx=link.pace)
    )
    assert run.counters["cookies"] == 300 and link.share(run) >= 0.99


def test_line_rate_when_every_query_takes_a_search():
    tables = tables_for([parse_zone(nsec_text([f"{n:02}" for n in range(70)])).zone])
    names = [f"{n % 70:02}{'x' * (1 + n % 40)}.test" for n in range(200)]
    frames, link = [frame(query(from_text(n), 1, 7, 1232, True), V4) for n in names], Link()
    run = simulate(tables, SETTINGS, Traffic(frames, rx=link.pace, tx=link.pace))
    assert run.counters["searches"] == 200 and link.share(run) >= 0.99


def test_the_measure_of_line_rate_sees_a_bus_that_is_too_slow(tables):
    frames = [frame(query(from_text("www.example.org"), 1, 7), V4)] * 100
    link = Link(clock_mhz=100)
    assert link.share(simulate(tables, SETTINGS, Traffic(frames, rx=link.pace, tx=link.pace))) < 0.8


def test_latency_of_misses_in_the_slowest_zone_of_ten_labels():
    zone, names = slowest_case(10)
    frames = [frame(query(from_text(name), 1, 7), V4) for name in names[::3]]
    assert max(latencies(tables_for([zone]), SETTINGS, frames)) <= 64


def test_latency_of_hits_of_any_depth_type_and_size(zones, tables, expected):
    frames = [
        frame(query(name, qtype, 7, 1400, do), V4)
        for zone in zones
        for name, rrset in zone.rrsets()
        for qtype, do in ((rrset.rtype, False), (rrset.rtype, True), (99, True))
        if len(name) <= 62
    ]
    cycles = latencies(tables, SETTINGS, frames)
    assert all(count or expected.excuse(each) for each, count in zip(frames, cycles, strict=True))
    assert max(filter(None, cycles)) <= 64
