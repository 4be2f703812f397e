"""Transaction signatures (RFC 8945).

dnspython's checks are tied to its parsed messages and take a truncated MAC for a wrong one.
"""

import hmac
import struct
import time
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from hairpin.compiler.zone.name import Name, end_of, fold, is_name, to_text
from hairpin.compiler.zone.rrset import ANY, TSIG
from hairpin.control.zones.records import MalformedError, Record, read_record
from hairpin.control.zones.spec import Address, Key

from .message import UPDATE, Message
from .replays import Replays, Sighting

FUDGE = 300
MAX_UNSIGNED = 99  # messages in a row within a transfer (section 5.3.1)


class Fault(IntEnum):
    BADSIG = 16
    BADKEY = 17
    BADTIME = 18
    BADTRUNC = 22


_CAUSES: dict[int, str] = {
    Fault.BADSIG: "BADSIG: the secrets differ, or the message was altered",
    Fault.BADKEY: "BADKEY: no key has this name and algorithm",
    Fault.BADTIME: "BADTIME: the clocks differ too much",
    Fault.BADTRUNC: "BADTRUNC: truncated MACs are not accepted",
}


class TsigError(Exception):
    def __init__(self, text: str, fault: Fault = Fault.BADSIG) -> None:
        super().__init__(text)
        self.fault = fault


class Signature(NamedTuple):
    key_name: Name
    algorithm: Name
    signed_at: int
    fudge: int
    mac: bytes
    original_ident: bytes
    error: int = 0
    other: bytes = b""

    @classmethod
    def of(cls, message: Message) -> "Signature":
        record, _ = read_record(message.wire, message.tsig_at)
        data = record.rdata
        try:
            algorithm = fold(data[: (at := end_of(data))])
            when, fudge, size = struct.unpack_from("!6sHH", data, at)
            mac, ident, error, length = struct.unpack_from(f"!{size}s2sHH", data, at + 10)
        except (IndexError, struct.error):
            raise MalformedError("the TSIG record is cut short") from None
        other = data[at + size + 16 :]
        if len(other) != length or record.rclass != ANY or not is_name(algorithm):
            raise MalformedError("the TSIG record has the wrong class, length or algorithm name")
        return cls(record.name, algorithm, int.from_bytes(when), fudge, mac, ident, error, other)

    def timers(self) -> bytes:
        return self.signed_at.to_bytes(6) + self.fudge.to_bytes(2)

    def variables(self) -> bytes:
        head = self.key_name + struct.pack("!HI", ANY, 0) + self.algorithm
        return head + self.timers() + self.error.to_bytes(2) + _counted(self.other)

    def appended_to(self, wire: bytes) -> bytes:
        data = self.algorithm + self.timers() + _counted(self.mac) + self.original_ident
        data += self.error.to_bytes(2) + _counted(self.other)
        return _recount(wire, 1) + Record(self.key_name, TSIG, 0, data, ANY).to_wire()

    def failure(self, fault: Fault) -> TsigError:
        return TsigError(f"TSIG key {to_text(self.key_name)} {_CAUSES[fault]}", fault)


def _counted(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def _recount(wire: bytes, extra: int) -> bytes:
    return wire[:10] + (int.from_bytes(wire[10:12]) + extra).to_bytes(2) + wire[12:]


def unsigned(message: Message) -> bytes:
    """The message without its TSIG record."""
    return _recount(message.wire[: message.tsig_at], -1) if message.tsig_at else message.wire


class Session:
    """One request and its replies, at either end. Each MAC covers the one before it."""

    def __init__(self, key: Key) -> None:
        self.key = key
        self._hash = key.algorithm.removeprefix("hmac-")
        label = key.algorithm.encode()
        suffix = b"\7sig-alg\3reg\3int\0" if self._hash == "md5" else b"\0"
        self._algorithm = bytes((len(label),)) + label + suffix
        self._digest = hmac.new(key.secret, digestmod=self._hash)
        self._signed = 0
        self.unverified = 0  # messages read since the last signature

    @property
    def overhead(self) -> int:
        """The bytes that `sign` adds."""
        return len(self.key.name) + len(self._algorithm) + 26 + self._digest.digest_size

    def sign(self, wire: bytes) -> bytes:
        return self._seal(wire, self._blank(wire))

    def _blank(self, wire: bytes) -> Signature:
        return Signature(self.key.name, self._algorithm, int(time.time()), FUDGE, b"", wire[:2])

    def _seal(self, wire: bytes, signature: Signature) -> bytes:
        mac = self._mac(wire, signature)
        self._chain(mac)
        return signature._replace(mac=mac).appended_to(wire)

    def _mac(self, wire: bytes, signature: Signature) -> bytes:
        self._digest.update(signature.original_ident + wire[2:])
        # After the request and its first reply, only the timers are covered (section 5.3.1).
        self._digest.update(signature.variables() if self._signed < 2 else signature.timers())
        return self._digest.digest()

    def _chain(self, mac: bytes) -> None:
        self._digest = hmac.new(self.key.secret, _counted(mac), self._hash)
        self._signed += 1
        self.unverified = 0

    def check(self, message: Message, signature: Signature) -> None:
        """The checks of section 5.2, in its order. Raises TsigError or MalformedError."""
        if (signature.key_name, signature.algorithm) != (self.key.name, self._algorithm):
            raise signature.failure(Fault.BADKEY)
        size, whole = len(signature.mac), self._digest.digest_size
        if not max(10, whole // 2) <= size <= whole:
            raise MalformedError("the TSIG record's MAC has an impossible length")
        if not hmac.compare_digest(self._mac(unsigned(message), signature)[:size], signature.mac):
            raise signature.failure(Fault.BADSIG)
        self._chain(signature.mac)
        if abs(int(time.time()) - signature.signed_at) > signature.fudge:
            raise signature.failure(Fault.BADTIME)
        if size < whole:
            raise signature.failure(Fault.BADTRUNC)

    def check_reply(self, message: Message) -> None:
        """Call for every reply in turn. The last is good only if `unverified` is then zero."""
        if message.tsig_at:
            signature = Signature.of(message)
            if signature.error:
                cause = _CAUSES.get(signature.error, f"error {signature.error}")
                raise TsigError(f"it rejected TSIG key {to_text(self.key.name)} ({cause})")
            self.check(message, signature)
        elif self._signed < 2:
            raise TsigError("its reply is not signed")
        elif self.unverified == MAX_UNSIGNED:
            raise TsigError(f"more than {MAX_UNSIGNED} messages in a row are not signed")
        else:
            self._digest.update(message.wire)
            self.unverified += 1

    def sign_fault(self, wire: bytes, request: Signature, fault: Fault) -> bytes:
        signature = self._blank(wire)._replace(error=fault)
        if fault is Fault.BADTIME:
            # The client must be able to verify this by its own clock (section 5.2.3).
            ours = signature.signed_at.to_bytes(6)
            signature = signature._replace(
                signed_at=request.signed_at, fudge=request.fudge, other=ours
            )
        return self._seal(wire, signature)


class RejectedError(Exception):
    """A request whose signature is not acceptable."""

    def __init__(self, error: TsigError, signature: Signature, session: Session | None) -> None:
        super().__init__(str(error))
        self.fault, self._signature, self._session = error.fault, signature, session

    def marked(self, reply: bytes) -> bytes:
        """The reply with the TSIG error. It is signed only if the request's MAC was right."""
        if self._session and self.fault in (Fault.BADTIME, Fault.BADTRUNC):
            return self._session.sign_fault(reply, self._signature, self.fault)
        return self._signature._replace(mac=b"", error=self.fault, other=b"").appended_to(reply)


def accept(
    request: Message, keys: Mapping[Name, Key], client: Address, over_udp: bool, replays: Replays
) -> tuple[Session, Sighting]:
    """For a request with a TSIG record. Raises RejectedError or MalformedError."""
    signature = Signature.of(request)
    name, _, signed_at, fudge, mac, *_ = signature
    if name not in keys:
        raise RejectedError(signature.failure(Fault.BADKEY), signature, None)
    session = Session(keys[name])
    try:
        session.check(request, signature)
    except TsigError as error:
        raise RejectedError(error, signature, session) from None
    is_update = request.opcode == UPDATE
    if over_udp and not is_update:
        mac += b"\0"  # after TC, a client may send the very same bytes over TCP
    if sighting := replays.admit(name, client, mac, signed_at, fudge, is_update):
        return session, sighting
    cause = "BADTIME: its sender has signed a later request, so it may be a replay"
    replay = TsigError(f"TSIG key {to_text(name)} {cause}", Fault.BADTIME)
    raise RejectedError(replay, signature, session)
