from bisect import bisect_left
from dataclasses import replace

import dns.message
import dns.rcode
import pytest

from hairpin.compiler.text.zonefile import parse_zone
from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model import driver
from hairpin.fpga_model.bench import Traffic, simulate
from hairpin.fpga_model.errors import DoesNotFit
from hairpin.fpga_model.formats import Register
from hairpin.fpga_model.geometry import Geometry
from hairpin.fpga_model.peers import Pace
from hairpin.fpga_model.tables import Tables
from hairpin.fpga_model.workload import frame, query
from support.fpga_frames import SETTINGS, V4, message_of
from support.fpga_reference import check_envelope, contents_of, reference
from support.fpga_zones import CHANGING_NAMES, HEAD, changing_text, large_text


def version(serial):
    return [parse_zone(changing_text(serial)).zone]


def updates(tables, versions):
    for zones in versions:
        after, writes = tables.updated(contents_of(zones))
        yield from driver.update(tables, writes)
        tables = after


@pytest.mark.usefixtures("verilator")
def test_each_answer_comes_whole_from_the_version_live_when_its_query_began():
    versions = [version(serial) for serial in range(1, 14)]
    tables = Tables.build(contents_of(versions[0]), Geometry())
    asked = [
        frame(query(from_text(f"{name}.example.org"), 16, 7, 1232), V4) for name in CHANGING_NAMES
    ]
    answers = []
    with reference(versions[0]) as expected:
        for zones in versions:
            expected.show(zones)
            answers.append({each: expected.message(each) for each in asked})

    # Pauses outlast an update, so old queries are still inside when the next one would start.
    stalling = Pace(pause=0.003, longest_pause=2500)
    traffic = Traffic(asked * 250, accesses=updates(tables, versions[1:]), tx=stalling)
    run = simulate(tables, SETTINGS, traffic)

    flips = [cycle for cycle, access in run.accesses if access.address == Register.LIVE]
    seen = set()
    for sent, reply in zip(run.sent, run.wire, strict=True):
        live = bisect_left(flips, sent.first + 3)  # a write takes 3 cycles, and a frame 5, to meet
        assert message_of(reply.frame) == answers[live][sent.frame]
        check_envelope(sent.frame, reply.frame)
        seen.add(live)
    assert len(seen) >= 10 and len(versions) - 1 in seen


@pytest.mark.usefixtures("verilator")
def test_a_blank_design_can_be_loaded_through_its_registers_under_traffic():
    blank = replace(Tables.blank(Geometry()), bank=0)
    asked = frame(query(from_text("even.example.org"), 16, 7), V4)
    run = simulate(blank, SETTINGS, Traffic([asked] * 200, accesses=updates(blank, [version(2)])))
    first, last = (dns.message.from_wire(message_of(run.wire[n].frame)) for n in (0, -1))
    assert first.rcode() == dns.rcode.REFUSED
    assert last.answer[0].to_text() == 'even.example.org. 300 IN TXT "v2"'


def test_a_small_change_writes_few_words():
    def contents(serial):
        text = large_text(2000, serial) + f"new{serial} A 192.0.2.{serial}\n"
        return contents_of([parse_zone(text).zone])

    tables = Tables.build(contents(1), Geometry(name_bytes=1 << 17))
    for serial in range(2, 8):
        tables, writes = tables.updated(contents(serial))
        assert 0 < len(writes) < 100


def test_space_is_reused_and_an_update_too_large_is_refused():
    tables = Tables.build(contents_of(version(1)), Geometry(template_bytes=1024))
    for serial in range(2, 60):
        tables, _ = tables.updated(contents_of(version(serial)))
    text = HEAD.format(origin="example.org.", serial=1) + f"big TXT {('t' * 210 + ' ') * 4}\n"
    with pytest.raises(DoesNotFit, match=r"templates memory is \d+ words short"):
        tables.updated(contents_of([parse_zone(text).zone]))
