"""Drive the closed loop in loop.bpf.c."""

import socket
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from enum import IntEnum
from itertools import cycle
from pathlib import Path
from typing import Self

from hairpin.control.kernel.libbpf import BpfObject, Program, XdpMode, set_xdp
from hairpin.control.lab.network import End, Lab

from . import frames

WINDOW = 128  # a veth's ring holds 256
SAMPLES = 256
SAMPLED_SPAN = 4096  # every sampled query lies this near the start of the table
_QUERY_BYTES = 128
_SAMPLE_BYTES = 1536
_SEEDING_ALLOWANCE = 10_000_000  # replies; ends the loop even if this process dies while seeding
_STALL_SECONDS = 2.0


class _Word(IntEnum):
    """The words of `struct state`."""

    START_AT, STOP_AT, STARTED, STOPPED, STARTED_REPLIES, STOPPED_REPLIES = range(6)
    REPLIES, SENT, BYTES, TRUNCATED, CURSOR, ENTRIES, RCODES = range(6, 13)


@dataclass(frozen=True)
class Traffic:
    """Queries from `frames.question`, sent in order and from each packed source in turn."""

    questions: Sequence[bytes]
    sources: Sequence[bytes]
    target: bytes
    port: int = 53


@dataclass(frozen=True)
class Run:
    rate: float  # replies a second; 0 if the loop died
    replies: int
    lost: int
    bytes: int
    truncated: int
    rcodes: tuple[int, ...]


def query_id(position: int) -> int:
    """The program keeps the reply to each ID under SAMPLES."""
    slot, between = divmod(position, SAMPLED_SPAN // SAMPLES)
    return slot if slot < SAMPLES and not between else SAMPLES + position % (65536 - SAMPLES)


def _packets(traffic: Traffic) -> Iterable[bytes]:
    ports = (frames.LOOP_PORT, traffic.port)
    for position, (body, source) in enumerate(zip(traffic.questions, cycle(traffic.sources))):
        yield frames.packet(source, traffic.target, ports, query_id(position).to_bytes(2) + body)


def attach_xdp(end: End, program: Program) -> None:
    """The program stays until the lab is removed."""
    with end.entered():
        set_xdp(socket.if_nametoindex(end.interface), program, XdpMode.NATIVE)


class Generator:
    """One table of queries. It can be attached to several labs, and runs in one at a time."""

    def __init__(self, traffic: Traffic) -> None:
        self._entries = len(traffic.questions)
        with ExitStack() as stack, BpfObject(Path(__file__).with_name("loop.bpf.o")) as loop:
            loop.resize("loop_queries", self._entries)
            loop.load()
            self._program = stack.enter_context(loop.program("closed_loop"))
            state, self._queries, self._samples = (
                stack.enter_context(stack.enter_context(loop.map(f"loop_{name}")).mmap())
                for name in ("state", "queries", "samples")
            )
            # Each store through this view is one write, which the running program sees whole.
            self._state = stack.enter_context(memoryview(state).cast("Q"))
            room = _QUERY_BYTES - 2
            for packet in _packets(traffic):
                if len(packet) > room:
                    raise ValueError(f"a query's packet may be at most {room} bytes")
                self._queries.write(packet.ljust(room, b"\0") + len(packet).to_bytes(2, "little"))
            self._state[_Word.ENTRIES] = self._entries
            self._cleanup = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._state[_Word.STOP_AT] = 0
        self._cleanup.close()

    def attach(self, lab: Lab) -> None:
        attach_xdp(lab.client, self._program)

    def rewind(self) -> None:
        """Go back to the first query, and forget the samples."""
        self._state[_Word.CURSOR] = 0
        self._samples[:] = bytes(len(self._samples))

    def samples(self) -> dict[int, bytes]:
        """The latest frame that came back for each sampled ID."""
        found = {}
        for slot in range(SAMPLES):
            at = slot * _SAMPLE_BYTES + 2
            if length := int.from_bytes(self._samples[at - 2 : at], "little"):
                found[slot] = self._samples[at : at + length]
        return found

    def run(self, lab: Lab, budget: int, during: Callable[[], object] | None = None) -> Run:
        """Time `budget` replies. With `during`, call it meanwhile and stop when it returns."""
        state = self._state
        for word in range(len(state)):
            if word not in (_Word.CURSOR, _Word.ENTRIES):
                state[word] = 0
        state[_Word.START_AT] = state[_Word.STOP_AT] = _SEEDING_ALLOWANCE
        try:
            self._seed(lab)
            start = state[_Word.REPLIES] + WINDOW
            state[_Word.STOP_AT] = start + budget
            state[_Word.START_AT] = start
            if during:
                during()
            else:
                self._wait(lambda: state[_Word.STOPPED] > 0, _STALL_SECONDS)
        finally:
            state[_Word.STOP_AT] = 0
        self._wait(lambda: self._outstanding() <= 0, _STALL_SECONDS if during else 0.1)
        timed = state[_Word.STOPPED_REPLIES] - state[_Word.STARTED_REPLIES]
        elapsed = state[_Word.STOPPED] - state[_Word.STARTED]
        return Run(
            rate=timed * 1e9 / elapsed if state[_Word.STARTED] and elapsed > 0 else 0.0,
            replies=state[_Word.REPLIES],
            lost=self._outstanding(),
            bytes=state[_Word.BYTES],
            truncated=state[_Word.TRUNCATED],
            rcodes=tuple(state[_Word.RCODES :]),
        )

    def _outstanding(self) -> int:
        return WINDOW + self._state[_Word.SENT] - self._state[_Word.REPLIES]

    def _seed(self, lab: Lab) -> None:
        cursor = self._state[_Word.CURSOR]
        seeds = []
        for position in range(cursor, cursor + WINDOW):
            at = position % self._entries * _QUERY_BYTES
            entry = self._queries[at : at + _QUERY_BYTES]
            seeds.append(frames.full_frame(lab, entry[: int.from_bytes(entry[-2:], "little")]))
        self._state[_Word.CURSOR] = (cursor + WINDOW) % self._entries
        with lab.client.open_socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
            sender.bind((lab.client.interface, 0))
            for count, seed in enumerate(seeds, 1):
                sender.send(seed)
                # A socket's default buffer holds only about 90 frames of this size.
                if count == WINDOW // 2:
                    self._wait(lambda: self._state[_Word.REPLIES] >= WINDOW // 2, 0.1)

    def _wait(self, done: Callable[[], bool], patience: float) -> None:
        """Until `done`, or until no reply has come for `patience` seconds."""
        seen, since = -1, 0.0
        while not done():
            if (replies := self._state[_Word.REPLIES]) != seen:
                seen, since = replies, time.monotonic()
            elif time.monotonic() - since > patience:
                return
            time.sleep(0.005)
