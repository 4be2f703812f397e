"""The advice for each driver meets the conditions in that driver's source."""

import itertools
import re
import shlex
from types import SimpleNamespace

import pytest

from hairpin.control.kernel import drivers

pytestmark = pytest.mark.usefixtures("small_pages")
ROOM = 4096 - 256 - 320  # a page, less XDP_PACKET_HEADROOM and struct skb_shared_info


@pytest.fixture
def small_pages(monkeypatch):
    monkeypatch.setattr(drivers.mmap, "PAGESIZE", 4096)


def advice(driver, name="eth0", mtu=1500, queues=None, offloads=(), cpus=4, multi_buffer=False):
    return drivers.advice(driver, name, mtu, queues, frozenset(offloads), cpus, multi_buffer)


def commands(texts):
    return [shlex.split(found) for text in texts for found in re.findall("`(.*)`", text)]


@pytest.mark.parametrize(
    ("driver", "largest"),
    [
        ("mlx5_core", ROOM - 14 - 4 - 4),
        ("ena", ROOM - 14 - 4 - 4),
        ("bnxt_en", ROOM - 18),
        ("virtio_net", ROOM - 14),
        *((intel, 3072 - 14 - 4 - 2 * 4) for intel in ("ice", "i40e", "ixgbe")),
        ("gve", 2048 - 14 - 2),
    ],
)
def test_the_largest_mtu_with_one_buffer(driver, largest):
    assert advice(driver, mtu=largest) == []
    (text,) = advice(driver, mtu=largest + 1)
    assert f"at most {largest:,}" in text
    assert "ip link" not in text
    assert advice(driver, mtu=9000, multi_buffer=True) == []


def test_on_6_1_only_bnxt_takes_jumbo_frames_as_it_comes():
    taking = [each for each in drivers.LIMITS if not advice(each, mtu=9000, multi_buffer=None)]
    assert taking == ["bnxt_en"]
    assert commands(advice("mlx5_core", mtu=9000, multi_buffer=None)) == [
        ["ethtool", "--set-priv-flags", "eth0", "rx_striding_rq", "off"]
    ]


def test_no_mtu_is_claimed_for_other_drivers_or_page_sizes(monkeypatch):
    assert advice("igb", mtu=9000) == []
    monkeypatch.setattr(drivers.mmap, "PAGESIZE", 65536)
    assert advice("ena", mtu=9000) == []


ACCEPTS = {
    "ena": lambda q: q.combined > 0 and 2 * q.combined <= q.max_combined,
    "gve": lambda q: q.rx == q.tx > 0 and 2 * q.tx <= q.max_tx,
    "bnxt_en": lambda q: q.combined > 0 and not q.rx and 2 * q.combined <= q.max_tx,
}


@pytest.mark.parametrize("driver", ACCEPTS)
def test_the_queue_command_gives_what_the_driver_accepts(driver):
    for most, first, second in itertools.product((2, 3, 8), range(1, 9), range(9)):
        split = driver == "gve" or (driver == "bnxt_en" and second > 0)
        if max(first, second) > most or (split and not second):
            continue
        counts = {"rx": first, "tx": second} if split else {"combined": first}
        queues = SimpleNamespace(max_tx=most, max_combined=most, rx=0, tx=0, combined=0)
        vars(queues).update(counts)
        found = commands(advice(driver, queues=queues))
        assert bool(found) != ACCEPTS[driver](queues)
        for _, _, _, *words in found:
            vars(queues).update(zip(words[::2], map(int, words[1::2]), strict=True))
        assert ACCEPTS[driver](queues)


def test_a_card_with_one_queue_gets_no_command():
    one = SimpleNamespace(max_tx=0, max_combined=1, rx=0, tx=0, combined=1)
    (text,) = advice("ena", queues=one)
    assert "too few" in text and not commands([text])


def test_only_drivers_that_refuse_merging_are_told_to_stop_it():
    told = [each for each in drivers.LIMITS if advice(each, offloads=("rx-lro", "rx-gro-hw"))]
    assert told == ["mlx5_core", "ixgbe", "gve"]


def test_ixgbe_has_xdp_queues_for_128_cpus():
    assert (len(advice("ixgbe", cpus=128)), len(advice("ixgbe", cpus=129))) == (0, 1)


def test_an_interfaces_name_stays_one_word():
    assert commands(advice("ixgbe", name="a;$(b)'", offloads=["rx-lro"])) == [
        ["ethtool", "-K", "a;$(b)'", "lro", "off"]
    ]
