"""Rate limiting. At one reply a second, the burst is all that a test has time to get."""

import time
from collections import Counter
from ipaddress import ip_address, ip_network

import dns.flags
import dns.message
import pytest

from hairpin.bpf.settings import RateLimit
from hairpin.compiler.store.layout import Outcome
from support import cases, frames
from support.tiers import make_query

QUERY = make_query("www.example.org.")


@pytest.fixture
def served(tiers):
    tiers.serve(*cases.ZONES)
    return tiers


def flood(tiers, clients, rounds):
    """Outcomes over every tier in turn, and the replies that the time taken may have earned."""
    built = [frames.query_frame(QUERY, ip_address(each).version, client=each) for each in clients]
    outcomes = Counter()
    start = time.monotonic()
    for _ in range(rounds):
        for client, frame in zip(clients, built, strict=True):
            outcomes[tiers.userspace(QUERY, client=client).outcome] += 1
            outcomes.update(tiers.run(tier, frame)[0] for tier in tiers.programs)
    return outcomes, int(time.monotonic() - start + 0.02)


@pytest.mark.parametrize(
    ("clients", "prefixes"),
    [
        (["198.51.100.1", "198.51.100.200"], 1),
        (["198.51.100.1", "198.51.101.1"], 2),
        (["2001:db8:0:100::1", "2001:db8:0:1ff::2"], 1),
        (["2001:db8:0:100::1", "2001:db8:0:200::1"], 2),
    ],
)
def test_each_prefix_has_one_budget_across_the_tiers(served, clients, prefixes):
    served.configure(rate_limit=RateLimit(1, burst=10))
    outcomes, earned = flood(served, clients, 30)
    assert 10 * prefixes <= outcomes[Outcome.ANSWER] <= (10 + earned) * prefixes
    assert abs(outcomes[Outcome.SLIPPED] - outcomes[Outcome.DROP_RATE_LIMITED]) <= 6


def test_a_slip_is_no_larger_than_the_query_and_tcp_is_never_limited(served):
    served.configure(rate_limit=RateLimit(1, burst=1, slip=1))
    slipped = [served.userspace(QUERY) for _ in range(5)][-1]
    assert len(slipped.wire) == len(QUERY)
    assert dns.message.from_wire(slipped.wire).flags & dns.flags.TC
    assert served.userspace(QUERY, tcp=True).outcome == Outcome.ANSWER


def test_replies_from_python_are_limited_too(served):
    served.configure(rate_limit=RateLimit(1, burst=2, slip=0))
    outcomes = [served.userspace(QUERY + b"\0").outcome for _ in range(8)]
    assert outcomes[:2] == [Outcome.PASS_MALFORMED] * 2
    assert Outcome.DROP_RATE_LIMITED in outcomes


@pytest.mark.parametrize(
    ("network", "inside", "outside"),
    [
        ("198.51.100.8/29", "198.51.100.9", "198.51.100.16"),
        ("2001:db8:1::/80", "2001:db8:1::5", "2001:db8:1:0:1::5"),
    ],
)
def test_an_exempt_prefix_neither_is_limited_nor_spends_its_neighbours_budget(
    served, network, inside, outside
):
    served.configure(rate_limit=RateLimit(1, burst=3, exempt=(ip_network(network),)))
    assert set(flood(served, [inside], 10)[0]) == {Outcome.ANSWER}
    outcomes, earned = flood(served, [outside], 10)
    assert 3 <= outcomes[Outcome.ANSWER] <= 3 + earned


def test_a_dry_run_only_counts(served):
    served.configure(rate_limit=RateLimit(1, burst=1, dry_run=True))
    before = served.native.counters.over_limit
    assert set(flood(served, ["198.51.100.1"], 10)[0]) == {Outcome.ANSWER}
    assert served.native.counters.over_limit - before >= 5
