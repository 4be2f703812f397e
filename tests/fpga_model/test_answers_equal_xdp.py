from dataclasses import replace

import dns.flags
import dns.message
import pytest

from hairpin.compiler.text.zonefile import parse_zone, read_zone
from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model.bench import Traffic, simulate
from hairpin.fpga_model.formats import READS
from hairpin.fpga_model.geometry import Geometry
from hairpin.fpga_model.tables import Tables
from hairpin.fpga_model.workload import frame, query
from support.fpga_frames import SETTINGS, V4, V6, FrameMaker, Sample, message_of, udp_start
from support.fpga_mix import root_mix
from support.fpga_reference import check_envelope, compare, contents_of, reference, tables_for
from support.fpga_zones import nsec_text, referrals_text
from support.shared import DATA, needs_data

pytestmark = pytest.mark.usefixtures("verilator")


def ask(name, qtype=1, size=None, do=False, ident=7):
    return frame(query(from_text(name), qtype, ident, size, do), V4)


@pytest.mark.parametrize("seed", [0, 1])
def test_random_frames_under_back_pressure(zones, tables, expected, seed):
    run, tally = compare(tables, FrameMaker(zones, seed).samples(2500), expected, seed)
    kinds = ("answer", "nodata", "nxdomain", "referral", "refused", "host_too_long", "stall_parser")
    kinds += ("truncated", "searches", "cookies")
    assert [kind for kind in kinds if run.counters[kind] < 5] == []
    assert tally["to host: None"] == 0


def test_a_wide_design_whose_tags_often_collide(zones, expected):
    tables = tables_for(zones, width=256, slots=512, tag_bits=3, axi_lite=True)
    run, tally = compare(tables, FrameMaker(zones, 2).samples(2500), expected, 2)
    assert run.counters["host_collision"] > 20
    assert tally["answered"] > 1200


@needs_data
def test_a_real_zone(roomy):
    path = DATA / "zones/ocf/zones/db.ocf.berkeley.edu"
    zones = [read_zone(path, from_text("ocf.berkeley.edu")).zone]
    with reference(zones) as expected:
        tables = Tables.build(contents_of(zones), roomy)
        _, tally = compare(tables, FrameMaker(zones, 3).samples(1500), expected, 3)
    assert tally["answered"] > 900


@needs_data
def test_a_root_servers_traffic_is_answered_in_hardware(roomy):
    """With every 20th delegation of the root zone, and its glue."""
    lines = (DATA / "root/root-2026010500.zone").read_text().splitlines()
    records = [line.split() for line in lines if line and line[0] != ";"]
    kept = {".", *sorted({owner for owner, _, _, kind, *_ in records if kind == "NS"})[::20]}
    kept |= {record[4] for record in records if record[3] == "NS" and record[0] in kept}
    zones = [parse_zone("".join(f"{' '.join(r)}\n" for r in records if r[0] in kept)).zone]
    run = answered(zones, root_mix(zones[0], 600), Tables.build(contents_of(zones), roomy))
    assert len(run.wire) >= 0.99 * 600 and run.counters["searches"] > 200


@pytest.mark.parametrize(
    ("asked", "counter"),
    [
        (ask("www.nsec.test", size=1232, do=True), "answer"),
        (ask("www.nsec3.test", 16, size=1232, do=True), "nodata"),
        (ask("b.wild.example.org"), "nodata"),
        (ask("x.b.wild.example.org"), "nxdomain"),
        (ask("x.y.wild.example.org"), "answer"),
        (ask("x.child.example.org"), "referral"),
        (ask("none.nsec.test"), "nxdomain"),
        (ask("none.nsec.test", size=1232, do=True), "nxdomain searches"),
        (ask("none.nsec3.test", size=1232, do=True), "host_no_template"),
        (ask("size1150.example.org", 16), "truncated"),
        (ask("size3000.example.org", 16), "host_too_long"),
        (ask(".", 2), "refused"),
        (ask("example.org", 252), "host_other"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_outcome_has_its_counter(tables, asked, counter):
    run = simulate(tables, SETTINGS, Traffic([asked]))
    moved = {name for name, n in run.counters.items() if n} - {*READS, "stall_store"}
    assert moved == {"received", *counter.split()}


def test_an_exact_hit_reads_memory_three_times(tables):
    names = ("www.example.org", "a.b.c.deep.example.org", "x." * 24 + "example.org")
    counters = simulate(tables, SETTINGS, Traffic([ask(name) for name in names] * 20)).counters
    assert [counters[f"{kind}_reads"] for kind in ("pilot", "slot", "record")] == [60, 60, 60]


def test_a_length_that_no_name_has_skips_the_lookup(tables):
    counters = simulate(tables, SETTINGS, Traffic([ask("ab.cd")])).counters
    assert (counters["refused"], counters["length_skips"], counters["pilot_reads"]) == (1, 1, 0)


def test_an_answer_of_exactly_the_limit_is_sent_and_one_byte_more_is_not(tables, expected):
    name = "size1150.example.org"
    size = len(expected.message(ask(name, 16, 1400)))
    fits, over = ask(name, 16, size), ask(name, 16, size - 1)
    run = simulate(tables, SETTINGS, Traffic([fits, over]))
    whole, cut = (message_of(passage.frame) for passage in run.wire)
    assert len(whole) == size and dns.message.from_wire(cut).flags & dns.flags.TC

    message = query(from_text(name), 16, 7, 1400)
    settings = replace(SETTINGS, listeners=((V4, 53), (V6, 53)), mtu=size + 28)
    run = simulate(tables, settings, Traffic([frame(message, V4), frame(message, V6)]))
    assert len(run.wire[0].frame) == 14 + settings.mtu
    assert dns.message.from_wire(message_of(run.wire[1].frame)).flags & dns.flags.TC


def answered(zones, frames, tables=None):
    """Every answer is checked against XDP's."""
    with reference(zones) as expected:
        samples = [Sample(each, False) for each in frames]
        return compare(tables or tables_for(zones), samples, expected, 0)[0]


@pytest.mark.parametrize("children", [0, 2, 3, 4, 15, 16, 63, 70])
def test_every_gap_gets_its_proof(children):
    labels = [f"{n:02}" + "x" * (n % 13) for n in range(children)]
    zones = [parse_zone(nsec_text(labels)).zone]
    missing = ["-", "~" * 63, *(label + end for label in labels for end in ("-", "Z" * 40))]
    run = answered(zones, [ask(f"a.b.{label}.test", 1, 1232, True) for label in missing])
    assert run.counters["nxdomain"] == run.counters["searches"] == len(missing)


def test_a_label_that_starts_like_a_long_one_that_exists_goes_to_the_host():
    zones = [parse_zone(nsec_text(["sixteen-bytes-of-it", "a"])).zone]
    names = ("sixteen-bytes-of-A.test", r"a\000.test", "sixteen-bytes-oz-A.test")
    frames = [ask(name, 1, 1232, True) for name in names]
    assert [passage.frame for passage in answered(zones, frames).host] == frames[:2]


def test_optional_glue_is_dropped_and_required_glue_truncates():
    zones = [parse_zone(referrals_text()).zone]
    frames = [
        ask(f"{'x.' * count}{child}.test", 1, size)
        for child in ("sibling", "own")
        for count in (0, 1, 60, 115)
        for size in (None, *range(512, 900, 13))
    ]
    run = answered(zones, frames)
    replies = [dns.message.from_wire(message_of(passage.frame)) for passage in run.wire]
    assert len(replies) == len(frames)
    siblings, own = replies[: len(frames) // 2], replies[len(frames) // 2 :]
    assert len({len(reply.additional) for reply in siblings}) > 20
    assert {bool(reply.flags & dns.flags.TC) for reply in own} == {True, False}


def test_a_lean_design_leaves_proofs_and_cuts_to_the_host():
    zones = [parse_zone(text).zone for text in (referrals_text(), nsec_text(["a"], "signed."))]
    frames = [ask("sibling.test"), ask("b.signed", 1, 1232, True), ask("sibling.test", 1, 1232)]
    run = answered(zones, frames, Tables.build(contents_of(zones).lean(), Geometry()))
    assert [passage.frame for passage in run.host] == frames[:2]


def test_a_checksum_of_zero_goes_out_as_ones(tables):
    def answer(ident):
        asked = ask("www.example.org", ident=ident)
        reply = simulate(tables, SETTINGS, Traffic([asked])).wire[0].frame
        check_envelope(asked, reply)
        return int.from_bytes(reply[udp_start(reply) + 6 :][:2])

    assert answer(answer(0)) == 0xFFFF
