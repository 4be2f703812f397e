import pytest

from hairpin.compiler.text.zonefile import read_zone
from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model.bench import Traffic, simulate
from hairpin.fpga_model.driver import Settings
from hairpin.fpga_model.workload import frame, query
from support.fpga_frames import SETTINGS, V4, V6, FrameMaker, message_of, udp_start
from support.fpga_reference import check_envelope, compare, reference, tables_for
from support.shared import DATA, needs_data

pytestmark = pytest.mark.usefixtures("verilator")


def ask(name, qtype=1, size=None, do=False, ident=7):
    return frame(query(from_text(name), qtype, ident, size, do), V4)


@pytest.mark.parametrize("seed", [0, 1])
def test_random_frames_under_back_pressure(zones, tables, expected, seed):
    run, tally = compare(tables, FrameMaker(zones, seed).samples(2500), expected, seed)
    kinds = ("answer", "nodata", "nxdomain", "referral", "refused", "host_too_long", "stall_parser")
    assert [kind for kind in kinds if run.counters[kind] < 5] == []
    assert tally["to host: None"] == 0


def test_a_wide_design_whose_tags_often_collide(zones, expected):
    tables = tables_for(zones, width=256, slots=512, tag_bits=3)
    run, tally = compare(tables, FrameMaker(zones, 2).samples(2500), expected, 2)
    assert run.counters["host_collision"] > 20
    assert tally["answered"] > 1200


@needs_data
def test_a_real_zone():
    path = DATA / "zones/ocf/zones/db.ocf.berkeley.edu"
    zones = [read_zone(path, from_text("ocf.berkeley.edu")).zone]
    with reference(zones) as expected:
        _, tally = compare(tables_for(zones), FrameMaker(zones, 3).samples(1500), expected, 3)
    assert tally["answered"] > 900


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
        (ask("none.nsec.test", size=1232, do=True), "host_no_template"),
        (ask(".", 2), "refused"),
        (ask("example.org", 252), "host_other"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_outcome_has_its_counter(tables, asked, counter):
    run = simulate(tables, SETTINGS, Traffic([asked]))
    moved = {
        name for name, n in run.counters.items() if n and not name.endswith(("reads", "skips"))
    }
    assert moved == {"received", counter}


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
    assert [len(message_of(passage.frame)) for passage in run.wire] == [size]
    assert [passage.frame for passage in run.host] == [over]

    message = query(from_text(name), 16, 7, 1400)
    settings = Settings(((V4, 53), (V6, 53)), mtu=size + 28)
    run = simulate(tables, settings, Traffic([frame(message, V4), frame(message, V6)]))
    assert [len(passage.frame) for passage in run.wire] == [14 + settings.mtu]
    assert [passage.frame for passage in run.host] == [frame(message, V6)]


def test_a_checksum_of_zero_goes_out_as_ones(tables):
    def answer(ident):
        asked = ask("www.example.org", ident=ident)
        reply = simulate(tables, SETTINGS, Traffic([asked])).wire[0].frame
        check_envelope(asked, reply)
        return int.from_bytes(reply[udp_start(reply) + 6 :][:2])

    assert answer(answer(0)) == 0xFFFF
