"""Telling a signed request that is played again from one that is merely late (RFC 8945, 5.2.3).

The RFC would refuse whatever is older than a key's latest request. That refuses clients that send
in parallel, and hosts that share a key but not a clock. So time is followed for each key at each
address, and a request that has not been seen before may be a little behind.
"""

import threading
import time
from collections import OrderedDict
from dataclasses import dataclass

from hairpin.compiler.zone.name import Name
from hairpin.control.zones.spec import Address

LATENESS = 10  # seconds; a TCP connection that loses three SYNs starts 7 s late
MAX_REMEMBERED = 20_000  # senders; and requests, of updates and of all others


@dataclass(slots=True)
class _Sender:
    latest: int


@dataclass(slots=True)
class Sighting:
    """One signed request, however often it comes."""

    sender: _Sender  # the first
    good_until: int
    rcode: int | None = None  # an update's, once it has been applied or turned down


class Replays:
    def __init__(self) -> None:
        self._senders: OrderedDict[tuple[Name, Address], _Sender] = OrderedDict()
        # Apart, so that a stream of queries cannot make it forget an update.
        self._updates: OrderedDict[bytes, Sighting] = OrderedDict()
        self._others: OrderedDict[bytes, Sighting] = OrderedDict()
        self._lock = threading.Lock()

    def admit(
        self, key: Name, client: Address, mac: bytes, signed_at: int, fudge: int, is_update: bool
    ) -> Sighting | None:
        """For a request whose signature is good. None if it is to be refused."""
        seen, now = self._updates if is_update else self._others, time.time()
        with self._lock:
            if sighting := seen.get(mac):
                return sighting if signed_at >= sighting.sender.latest else None
            sender = self._senders.setdefault((key, client), _Sender(signed_at))
            self._senders.move_to_end((key, client))
            if sender.latest > now + fudge:  # the clocks have been set back
                sender.latest = signed_at
            if signed_at < sender.latest - LATENESS:
                return None
            sender.latest = max(sender.latest, signed_at)
            if len(self._senders) > MAX_REMEMBERED:
                self._senders.popitem(last=False)
            while seen and (len(seen) >= MAX_REMEMBERED or _oldest(seen).good_until < now):
                seen.popitem(last=False)
            seen[mac] = sighting = Sighting(sender, signed_at + fudge + 1)
            return sighting


def _oldest(seen: OrderedDict[bytes, Sighting]) -> Sighting:
    return next(iter(seen.values()))
