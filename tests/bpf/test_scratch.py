"""A CPU's scratch has one user at a time, and the daemon can see when it has none."""

import platform

import pytest

from hairpin.bpf import abi
from hairpin.compiler.store.layout import Outcome
from hairpin.control.kernel.libbpf import Map, XdpVerdict
from support import frames
from support.shared import needs_root
from support.tiers import VERDICTS, Tiers, make_query

pytestmark = needs_root

ZONE = "$ORIGIN .\n$TTL 60\n. SOA a. h. 1 1 1 1 1\n. NS a.\na. A 192.0.2.1\n"
PLAIN = frames.query_frame(make_query("a."))


def test_on_preempt_rt_a_frame_that_interrupts_another_leaves_its_scratch_alone(monkeypatch):
    monkeypatch.setattr(platform, "version", lambda: "#1 SMP PREEMPT_RT Debian 6.18.5-1")
    with Tiers() as tiers:
        tiers.serve(ZONE)
        work = tiers.maps.by_name["hp_work"]
        taken = bytes(abi.Counters(running=1))
        for key, tier in enumerate(tiers.programs):
            assert [tiers.run(tier, PLAIN)[0] for _ in range(2)] == [Outcome.ANSWER] * 2
            work.update(key, taken.ljust(work.shape.value_size, b"\x55"))
            assert tiers.run(tier, PLAIN) == (Outcome.PASS_NO_ROOM, PLAIN)
            assert all(set(each[len(taken) :]) == {0x55} for each in work.read_per_cpu(key))


@pytest.mark.parametrize("tier", VERDICTS)
def test_the_wait_for_readers_is_left_to_rcu_only_while_a_cpu_stays_busy(tiers, tier, monkeypatch):
    tiers.serve(ZONE)
    work, key = tiers.maps.by_name["hp_work"], list(VERDICTS).index(tier)
    update, updated = Map.update, []
    monkeypatch.setattr(Map, "update", lambda self, *_: updated.append(self.name))
    for frame in (PLAIN, bytes(60)):
        tiers.run(tier, frame)
        tiers.maps.wait_for_readers()
    assert updated == []
    update(work, key, bytes(abi.Counters(running=1)))
    tiers.maps.wait_for_readers()
    update(work, key, b"")
    assert updated == ["hp_barrier"]


def test_a_query_padded_over_several_buffers_is_left_to_tc(tiers):
    tiers.serve(ZONE)
    assert tiers.run("xdp", PLAIN.ljust(9000)) == (Outcome.PASS_NO_ROOM, PLAIN.ljust(9000))
    assert tiers.programs["xdp"].run(PLAIN.ljust(3000)).verdict == XdpVerdict.TX
