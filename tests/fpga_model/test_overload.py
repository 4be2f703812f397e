import random
from dataclasses import replace

import pytest

from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model.accesses import AwaitZero, Get, Put
from hairpin.fpga_model.bench import Traffic, simulate
from hairpin.fpga_model.formats import DROPS, IDENTITY, Register
from hairpin.fpga_model.geometry import MAX_FRAME
from hairpin.fpga_model.peers import Damaged, Pace
from hairpin.fpga_model.workload import frame, query
from support.fpga_frames import NOW, SETTINGS, V4, FrameMaker, message_of
from support.fpga_reference import check_envelope, rough

pytestmark = pytest.mark.usefixtures("verilator")

WWW = frame(query(from_text("www.example.org"), 1, 7), V4)


def frames_of(passages):
    return [passage.frame for passage in passages]


def test_every_cut_of_a_query_reaches_the_host(tables):
    cuts = [WWW[:length] for length in range(len(WWW))]
    run = simulate(tables, SETTINGS, Traffic([each for cut in cuts for each in (cut, WWW)] + cuts))
    assert frames_of(run.host) == cuts * 2
    assert len(run.wire) == len(cuts)


def test_frames_up_to_the_limit_pass_and_longer_ones_are_counted(tables):
    longest = random.Random(0).randbytes(MAX_FRAME)
    frames = [longest, longest, longest + b"!", WWW, longest * 4, Damaged(WWW), WWW, longest]
    run = simulate(tables, SETTINGS, rough(frames, 1))
    assert frames_of(run.host) == [longest] * 3
    assert len(run.wire) == 2
    assert [run.counters[name] for name in DROPS] == [1, 2, 0]


def test_a_long_frame_on_a_slow_line_is_not_taken_for_a_wedge(tables):
    run = simulate(tables, SETTINGS, Traffic([bytes(9000), WWW], rx=Pace(line=0.2)))
    assert (len(run.host), len(run.wire)) == (1, 1)


def test_behind_a_mac_that_cannot_wait_whole_frames_are_dropped(zones, tables, expected):
    frames = [sample.frame for sample in FrameMaker(zones, 4).samples(4000)]
    # The flip can drain only if every dropped frame gave up its claim on the bank.
    accesses = [Get(Register.IDENTITY)] * 15_000 + [
        Put(Register.LIVE, 1),
        AwaitZero(Register.DRAINING),
    ]
    slow = Pace(pause=0.01, longest_pause=100)
    traffic = Traffic(frames, accesses=accesses, tx=slow, host=slow, now=NOW)
    run = simulate(tables, replace(SETTINGS, lossless=False), traffic)

    counters = run.counters
    assert set(run.values) == {IDENTITY}
    assert run.sent[-1].last < run.accesses[-2][0]
    assert counters["drop_overflow"] > 500 and counters["stall_parser"] == 0
    assert len(run.wire) + len(run.host) + sum(counters[name] for name in DROPS) == len(frames)
    remaining = iter(frames)
    assert all(passed in remaining for passed in frames_of(run.host))
    # Source addresses and MACs are random, so a reply's destination MAC names its query.
    by_client = {asked[6:12]: asked for asked in frames}
    assert len(run.wire) > 500
    for reply in frames_of(run.wire):
        assert message_of(reply) == expected.message(by_client[reply[:6]])
        check_envelope(by_client[reply[:6]], reply)


def test_the_host_gets_everything_while_the_design_is_disabled(tables):
    run = simulate(tables, SETTINGS, Traffic([WWW] * 50, accesses=[Put(Register.CONTROL, 2)]))
    assert len(run.wire) == 1
    assert frames_of(run.host) == [WWW] * 49


@pytest.mark.parametrize("pace", [Pace(line=8), Pace(pause=0.3, longest_pause=4)])
def test_answers_and_the_hosts_frames_take_turns_whole(tables, pace):
    chance = random.Random(0)
    sent = [b"host" + chance.randbytes(chance.randint(56, 400)) for _ in range(300)]
    run = simulate(tables, SETTINGS, Traffic([WWW] * 300, from_host=sent, tx=pace))
    wire = frames_of(run.wire)
    hosts = [each.startswith(b"host") for each in wire]
    assert [each for each in wire if each.startswith(b"host")] == sent
    (answer,) = set(wire) - set(sent)
    check_envelope(WWW, answer)
    assert all(hosts[turn] != hosts[turn + 1] for turn in range(20, 580))
    assert run.counters["from_host"] == run.counters["answer"] == 300
