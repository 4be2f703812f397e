"""Answers, counts and traces the messages that the packet path passes."""

import logging
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

from hairpin.bpf import abi
from hairpin.compiler.store.layout import Outcome
from hairpin.compiler.zone.name import end_of
from hairpin.compiler.zone.rrset import AXFR, IXFR
from hairpin.control import counts
from hairpin.control._c import Handover
from hairpin.control.counts import Counts
from hairpin.control.known import Known
from hairpin.control.userspace.request import Malformed, read_request
from hairpin.control.zones.spec import Address

from .loops import from_words

Later: TypeAlias = Generator[bytes, None, None]

_log = logging.getLogger(__name__)
_SECONDS_BETWEEN_FAULT_REPORTS = 10


@dataclass(frozen=True)
class Answerers:
    """Each takes a message, the client's address and the UDP size limit (None over TCP).

    None of them blocks.
    """

    respond: Callable[[bytes, Address, int | None], tuple[Outcome, bytes | None]]
    handle: Callable[[bytes, Address, int | None], Iterable[bytes]]  # see Fallback.replies
    wants: Callable[[bytes], bool]  # whether `handle` is the one to ask
    known: Known


def _question_type(message: bytes) -> int:
    with suppress(IndexError):
        if message[4:6] == b"\0\1":
            end = end_of(message, 12)
            return message[end] << 8 | message[end + 1]
    return 0


def _rcode(reply: bytes) -> int:
    """With its upper bits from the OPT record. No reply that has an answer sets those."""
    with suppress(Malformed):
        if reply[6:10] == bytes(4) and reply[11] and (edns := read_request(reply).edns):
            return edns.extended_rcode << 4 | reply[3] & 15
    return reply[3] & 15


def _service_outcome(message: bytes) -> str:
    if opcode := {4: counts.NOTIFY, 5: counts.UPDATE}.get(message[2] >> 3 & 15):
        return opcode
    return counts.TRANSFER if _question_type(message) in (AXFR, IXFR) else counts.SIGNED


class Fallback:
    """Safe for any number of threads."""

    def __init__(self, answerers: Answerers, trace: Callable[[abi.TraceEvent], None]) -> None:
        self._answerers = answerers
        self._trace = trace
        self._lock = threading.Lock()
        self._counts = {"udp": Counts(), "tcp": Counts()}
        self._quiet_until = 0.0

    def counts(self, transport: str) -> Counts:
        with self._lock:
            return self._counts[transport] + Counts()

    def replies(self, query: Handover, message: bytes) -> list[bytes] | Later:
        """Never blocks, though going through a result that is not a list may.

        The query is counted before its first reply. A fault is logged, then raised as Abandoned.
        """
        arguments = message, from_words(query.client), query.udp_limit or None
        try:
            if not self._answerers.wants(message):
                number, reply = self._answerers.respond(*arguments)
                self.record(query, message, counts.OUTCOME_NAMES[number], reply)
                return [reply] if reply else []
            replies = self._answerers.handle(*arguments)
            if not isinstance(replies, list):
                return self._later(query, message, iter(replies))
            self._record_service(query, message, replies[0] if replies else None)
        except Exception as error:
            raise self._abandoned(query, message, counted=False) from error
        return replies

    def _later(self, query: Handover, message: bytes, replies: Iterator[bytes]) -> Later:
        counted = False
        try:
            self._record_service(query, message, first := next(replies, None))
            counted = True
            if first:
                yield first
                yield from replies
        except Exception as error:
            raise self._abandoned(query, message, counted) from error

    def _record_service(self, query: Handover, message: bytes, first: bytes | None) -> None:
        outcome = _service_outcome(message) if first else "drop_not_a_query"
        self.record(query, message, outcome, first)

    def _abandoned(self, query: Handover, message: bytes, counted: bool) -> "Abandoned":
        if not counted:
            self.record(query, message, "drop_fault", None)
        if (now := time.monotonic()) > self._quiet_until:
            self._quiet_until = now + _SECONDS_BETWEEN_FAULT_REPORTS
            client = from_words(query.client)
            _log.exception("could not answer %s from %s", message[:300].hex(), client)
        return Abandoned()

    def record(self, query: Handover, message: bytes, outcome: str, reply: bytes | None) -> None:
        rcode = _rcode(reply) if reply else 0
        with self._lock:
            totals = self._counts["udp" if query.udp_limit else "tcp"]
            totals.outcomes[outcome] += 1
            if reply:
                totals.rcodes[rcode] += 1
                totals.types[min(_question_type(message), counts.OTHER_TYPES)] += 1
        if query.traced:
            event = abi.TraceEvent(
                time=time.time_ns(),
                client=query.client,
                server=query.server,
                client_port=query.client_port,
                server_port=query.server_port,
                length=len(message),
                reply_length=len(reply or b""),
                tier=counts.TIERS.index("userspace"),
                outcome=counts.OUTCOME_NUMBERS[outcome],
                rcode=rcode,
                stream=not query.udp_limit,
            )
            event.query[: len(message)] = list(message[: abi.TRACE_BYTES])
            self._trace(event)


class Abandoned(Exception):
    """A fault of ours ended the answer; it has been logged and counted."""
