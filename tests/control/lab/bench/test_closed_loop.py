import socket
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event

import pytest

from hairpin.control.lab.bench import frames
from hairpin.control.lab.bench.generator import WINDOW, Generator, Traffic, query_id
from hairpin.control.lab.bench.servers import Server
from hairpin.control.lab.network import Lab
from support.shared import needs_root

pytestmark = needs_root
SO_RCVBUFFORCE = 33

# Lengths change from one query to the next, so frames must grow and shrink.
QUESTIONS = [
    frames.question(bytes((4 + n % 23,)) + b"%04d" % n + b"x" * (n % 23) + b"\0")
    for n in range(500)
]


def traffic(lab, field="ipv4"):
    source, target = (getattr(end, field).packed for end in (lab.client, lab.server))
    return Traffic(QUESTIONS, [source], target)


@pytest.mark.parametrize("field", ["ipv4", "ipv6"])
def test_the_reflector_returns_the_whole_budget(field):
    with Server("limit", []) as server, Generator(traffic(server.lab, field)) as generator:
        generator.attach(server.lab)
        run = generator.run(server.lab, 20_000)
        samples = generator.samples()
    assert run.replies > 20_000
    assert (run.lost, run.truncated, run.rcodes[0]) == (0, 0, run.replies)
    assert run.rate > 0
    assert {slot: frames.payload_of(frame) for slot, frame in samples.items()} == {
        n // 16: query_id(n).to_bytes(2) + QUESTIONS[n] for n in range(0, 500, 16)
    }


@pytest.mark.parametrize(("family", "field"), [(socket.AF_INET, "ipv4"), (socket.AF_INET6, "ipv6")])
def test_the_counts_are_what_a_socket_server_sent(family, field):
    """The kernel verifies the checksums of these queries before the socket sees them."""
    rcodes, asked, totals = Counter(dict.fromkeys(range(6), 0)), set(), Counter()

    def serve(listener):
        while not finished.is_set():
            with suppress(TimeoutError):
                query, client = listener.recvfrom(512)
                asked.add(query[2:])
                rcode, truncated = query[16] % 6, query[15] % 2
                reply = query[:2] + bytes((0x80 | truncated << 1, rcode)) + query[4:] + bytes(40)
                listener.sendto(reply, client)
                rcodes[rcode] += 1
                totals.update(bytes=len(reply), truncated=truncated)

    def wait_for_many():
        while rcodes.total() < 5000 and not serving.done():
            time.sleep(0.01)

    finished = Event()
    with (
        Lab() as lab,
        Generator(traffic(lab, field)) as generator,
        lab.server.open_socket(family) as listener,
        ThreadPoolExecutor(1) as pool,
    ):
        listener.bind((str(getattr(lab.server, field)), 53))
        listener.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 20)
        listener.settimeout(0.05)
        serving = pool.submit(serve, listener)
        try:
            generator.attach(lab)
            run = generator.run(lab, 1_000_000, wait_for_many)
        finally:
            finished.set()
        serving.result()
    assert run.lost == 0
    assert asked == set(QUESTIONS)
    assert {code: n for code, n in enumerate(run.rcodes) if n} == rcodes
    assert (run.bytes, run.truncated) == (totals["bytes"], totals["truncated"])


def test_a_dead_server_gives_no_rate(monkeypatch):
    monkeypatch.setattr("hairpin.control.lab.bench.generator._STALL_SECONDS", 0.1)
    with Lab() as lab, Generator(traffic(lab)) as generator:
        generator.attach(lab)
        run = generator.run(lab, 1000)
    assert (run.rate, run.replies, run.lost) == (0, 0, WINDOW)


def test_a_query_too_long_for_the_table_is_refused():
    question = frames.question((b"\x3f" + b"a" * 63) * 2 + b"\0")
    with pytest.raises(ValueError, match="at most 126 bytes"):
        Generator(Traffic([question], [bytes(4)], bytes(4)))
