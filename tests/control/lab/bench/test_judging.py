"""Only right answers count, and the ratios follow from the rates."""

from types import SimpleNamespace

import dns.message
import pytest

from hairpin.control.lab.bench import dnsperf, frames, suites
from hairpin.control.lab.bench.agreement import compare
from hairpin.control.lab.bench.generator import Run
from hairpin.control.lab.bench.servers import VARIANTS
from hairpin.control.lab.bench.throughput import Lane, add_ratios, summarize

ANSWER = """id 1
rcode NOERROR
flags QR AA
edns 0
;QUESTION
a.example. IN A
;ANSWER
a.example. 60 IN A 192.0.2.7
a.example. 60 IN A 192.0.2.8
"""
REFERRAL = """id 1
flags QR
;QUESTION
a.example. IN A
;AUTHORITY
example. 60 IN NS ns.example.
example. 60 IN NS ns.other.
;ADDITIONAL
ns.example. 60 IN A 192.0.2.7
"""


def sample(text):
    wire = dns.message.from_text(text).to_wire()
    return {1: bytes(14) + frames.packet(bytes(4), bytes(4), (53, 9), wire)}


@pytest.mark.parametrize(
    ("text", "old", "new", "part"),
    [
        (ANSWER, "192.0.2.8", "192.0.2.9", "answer"),
        (ANSWER, " 60 ", " 61 ", "answer"),
        (ANSWER, "NOERROR", "NXDOMAIN", "rcode"),
        (ANSWER, "QR AA", "QR", "flags"),
        (ANSWER, "edns 0\n", "", "EDNS"),
        (ANSWER, "a.example. IN A", "A.example. IN A", "question"),
        (REFERRAL, "ns.other.", "ns.another.", "authority"),
        (REFERRAL, "ns.example. 60 IN A 192.0.2.7\n", "", "glue"),
    ],
)
def test_a_difference_is_named(text, old, new, part):
    (difference,) = compare(sample(text.replace(old, new)), sample(text)).differences
    assert difference.endswith(f": {part}")


def test_optional_records_change_only_the_size():
    agreement = compare(sample(REFERRAL + "ns.other. 60 IN A 192.0.2.9\n"), sample(REFERRAL))
    assert (agreement.compared, agreement.differences) == (1, ())
    assert agreement.size_ratio > 1


def lane(name, *, right=100, wrong=0, truncated=0, rates=(1e6,), xdp=None, text=ANSWER):
    rcodes = (right, 0, wrong, *[0] * 13)
    runs = [Run(rate, right + wrong, 0, 6500, truncated, rcodes) for rate in rates]
    answered = {"xdp": (right + wrong) * len(runs) if xdp is None else xdp}
    server = SimpleNamespace(name=name, variant=VARIANTS.get(name))
    return Lane(server, 0, runs, sample(text), answered)


def test_the_rate_is_the_median():
    row = summarize(lane("hairpin", rates=(1e6, 9e6, 2e6)), [0], lane("nsd"))
    assert (row["rate"], row["mean_bytes"], row["problems"]) == (2_000_000, 65, [])


@pytest.mark.parametrize(
    ("fault", "rate", "words"),
    [
        ({"right": 75, "wrong": 25}, 750_000, "25 of 100 replies"),
        ({"truncated": 10}, 900_000, "10 of 100 replies"),
        ({"xdp": 98}, 1_000_000, "xdp tier gave only 98.0%"),
        ({"rates": (0,)}, 0, "stopped replying"),
        ({"text": REFERRAL}, 1_000_000, "differ from nsd's"),
    ],
)
def test_a_fault_fails_the_run_and_earns_no_ratio(fault, rate, words):
    row = summarize(lane("hairpin", **fault), [0], lane("nsd"))
    add_ratios([row, {"server": "nsd", "rate": 1, "problems": []}])
    assert row["rate"] == rate
    assert words in row["problems"][0]
    assert "times_fastest_peer" not in row
    result = {"workloads": [{"results": [row]}], "measurements": [], "skipped": []}
    assert not suites.succeeded(result)


def test_ratios_are_to_the_fastest_peer_and_the_limit():
    rates = {"hairpin": 2e6, "hairpin-userspace": 3e5, "limit": 4e6, "nsd": 1e5, "knot": 2e5}
    rows = [{"server": name, "rate": rate, "problems": []} for name, rate in rates.items()]
    add_ratios(rows)
    figures = [rows[0][key] for key in ("times_fastest_peer", "share_of_limit", "nanoseconds")]
    assert figures == [10, 0.5, 250]


def test_only_right_replies_are_read_from_dnsperf():
    output = (
        "> NOERROR a.example.org. A 0.000050\n> REFUSED b.example.net. A 0.000010\n> T c. A\n"
        "  Response codes:       NOERROR 300 (75.00%), REFUSED 100 (25.00%)\n"
        "  Run time (s):         0.500000\n"
    )
    assert dnsperf.latencies(output) == [pytest.approx(50)]
    assert dnsperf.right_rate(output) == 600
