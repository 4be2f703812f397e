"""What the kernel programs make of the frame around a query."""

import pytest

from hairpin.bpf import abi
from hairpin.bpf.settings import set_trace
from hairpin.compiler.store.layout import Outcome
from hairpin.control.kernel.libbpf import RingBuffer
from support import frames
from support.shared import needs_root
from support.tiers import make_query

pytestmark = [needs_root, pytest.mark.parametrize("tier", ["xdp", "tc"])]

ROOT_ZONE = "$ORIGIN .\n$TTL 60\n. SOA a. h. 1 1 1 1 1\n. NS a.\na. A 192.0.2.1\n"
QUERY = make_query(".", "NS", size=0)
PLAIN = frames.query_frame(QUERY)


@pytest.fixture
def served(tiers):
    tiers.serve(ROOT_ZONE)
    return tiers


def patched(frame, at, data):
    return frame[:at] + data + frame[at + len(data) :]


@pytest.mark.parametrize("padding", [b"", b"\xaa", b"\xaa" * 600])
def test_lengths_come_from_the_headers_not_the_frame(served, tier, padding):
    assert len(QUERY) == 17
    expected = frames.reply_frame(served.resolve(QUERY))
    assert served.run(tier, PLAIN + padding) == (Outcome.ANSWER, expected)


def test_a_zero_checksum_goes_out_as_ffff(served, tier):
    # An ID equal to the checksum of the reply with ID 0 brings the sum round to zero.
    identity = frames.reply_frame(served.resolve(b"\0\0" + QUERY[2:]))[40:42]
    _, frame = served.run(tier, frames.query_frame(identity + QUERY[2:]))
    assert frame[40:42] == b"\xff\xff"


LEFT_ALONE = {
    "another address": (frames.query_frame(QUERY, dst="192.0.2.9"), Outcome.PASS_OTHER_TRAFFIC),
    "another IPv6 address": (
        frames.query_frame(QUERY, 6, dst="2001:db8::9"),
        Outcome.PASS_OTHER_TRAFFIC,
    ),
    "another port": (frames.query_frame(QUERY, udp={"dport": 54}), Outcome.PASS_OTHER_TRAFFIC),
    "TCP": (frames.query_frame(QUERY, proto=6), Outcome.PASS_OTHER_TRAFFIC),
    "ARP": (patched(PLAIN, 12, b"\x08\x06"), Outcome.PASS_OTHER_TRAFFIC),
    "broadcast": (patched(PLAIN, 0, b"\xff" * 6), Outcome.PASS_OTHER_TRAFFIC),
    "three tags": (PLAIN[:12] + b"\x81\0\0\1" * 3 + PLAIN[12:], Outcome.PASS_OTHER_TRAFFIC),
    "IP options": (frames.query_frame(QUERY, options=b"\1\1\1\1"), Outcome.PASS_IP_EXTRAS),
    "first fragment": (frames.query_frame(QUERY, flags="MF"), Outcome.PASS_IP_EXTRAS),
    "later fragment": (frames.query_frame(QUERY, frag=8), Outcome.PASS_IP_EXTRAS),
    "extension header": (frames.query_frame(QUERY, 6, nh=60), Outcome.PASS_IP_EXTRAS),
    "cut short": (PLAIN[:-1], Outcome.PASS_BAD_FRAME),
    "UDP longer than IP": (frames.query_frame(QUERY, udp={"len": 99}), Outcome.PASS_BAD_FRAME),
    "IP shorter than its header": (frames.query_frame(QUERY, len=10), Outcome.PASS_BAD_FRAME),
    "source port 0": (frames.query_frame(QUERY, udp={"sport": 0}), Outcome.PASS_BAD_FRAME),
    "multicast source": (frames.query_frame(QUERY, client="224.0.0.1"), Outcome.PASS_BAD_FRAME),
    "mapped source": (
        frames.query_frame(QUERY, 6, client="::ffff:192.0.2.2"),
        Outcome.PASS_BAD_FRAME,
    ),
}


@pytest.mark.parametrize(("frame", "reason"), LEFT_ALONE.values(), ids=LEFT_ALONE)
def test_all_else_passes_unchanged_with_its_reason(served, tier, frame, reason):
    assert served.run(tier, frame) == (reason, frame)


def test_replies_are_counted_by_rcode_and_type(served, tier):
    before = served.maps.counters()[tier]
    served.run(tier, frames.query_frame(make_query("nope.", "TYPE999")))
    served.run(tier, PLAIN)
    after = served.maps.counters()[tier]

    def moved(name):
        pairs = zip(getattr(before, name), getattr(after, name), strict=True)
        return {at: b - a for at, (a, b) in enumerate(pairs) if a != b}

    assert moved("rcodes") == {0: 1, 3: 1}
    assert moved("types") == {2: 1, abi.TYPE_SLOTS - 1: 1}


def test_a_sample_holds_the_query_as_it_arrived(served, tier):
    with RingBuffer(served.maps.by_name["hp_trace"]) as ring:
        set_trace(served.shared, 1)
        try:
            _, frame = served.run(tier, PLAIN)
        finally:
            set_trace(served.shared, 0)
        served.run(tier, PLAIN)
        (event,) = map(abi.TraceEvent.from_buffer_copy, ring.read(1))
    assert bytes(event.query) == QUERY.ljust(abi.TRACE_BYTES, b"\0")
    assert (event.client_port, event.reply_length) == (frames.CLIENT_PORT, len(frame) - 42)


def test_the_verifier_uses_under_half_its_limit(served, tier):
    assert 0 < served.programs[tier].verified_instructions < 500_000
