"""The last resort: replies from the resolver itself, to whatever the packet path passes on."""

import struct
import time
from collections.abc import Mapping
from ipaddress import IPv4Address, IPv6Address

from hairpin.bpf.path import renew_cookie
from hairpin.bpf.settings import MIN_UDP_SIZE, PathSettings
from hairpin.compiler.answers.answer import FORMERR, NOERROR, NOTIMP, REFUSED, Answer
from hairpin.compiler.answers.render import AA, HEADER_SIZE, MAX_MESSAGE, OPCODE, QR, header, render
from hairpin.compiler.answers.resolver import resolve
from hairpin.compiler.store.layout import Outcome
from hairpin.compiler.zone.name import Name, fold
from hairpin.compiler.zone.rrset import ANY, OPT, TSIG, TXT
from hairpin.compiler.zone.zone import Zone
from hairpin.control.userspace.request import Edns, Malformed, Request, read_request

_NSID, _COOKIE, _EDE = 3, 10, 15
_NOT_AUTHORITATIVE = 20
_BADVERS, _BADCOOKIE = 16, 23
_COOKIE_AGES = range(-300, 3601)  # RFC 9018 section 4.3, in seconds
_IN, _CHAOS = 1, 3
_TKEY = 249
_IDENTITY_NAMES = (b"\x08hostname\x04bind\0", b"\x02id\x06server\0")


def _opt(settings: PathSettings, edns: Edns | None, rcode: int, options: dict[int, bytes]) -> bytes:
    if edns is None:
        return b""
    if rcode == REFUSED:
        options = {**options, _EDE: _NOT_AUTHORITATIVE.to_bytes(2)}
    data = b"".join(
        struct.pack("!HH", code, len(options[code])) + options[code]
        for code in (_COOKIE, _EDE, _NSID)
        if code in options
    )
    flags = rcode >> 4 << 24 | edns.dnssec << 15
    return struct.pack("!BHHIH", 0, OPT, settings.udp_size, flags, len(data)) + data


def _reply_options(
    settings: PathSettings, edns: Edns | None, client: IPv4Address | IPv6Address
) -> dict[int, bytes]:
    asked = edns.options() if edns else {}
    options = {}
    if _COOKIE in asked and settings.cookie_secrets:
        cookie = asked[_COOKIE]
        if len(cookie) != 8 and not 16 <= len(cookie) <= 40:
            raise Malformed("a cookie of the wrong length (RFC 7873 section 5.2.2)")
        options[_COOKIE] = renew_cookie(cookie, client, settings.cookie_secrets, int(time.time()))
    if _NSID in asked and settings.nsid:
        options[_NSID] = settings.nsid
    return options


def _is_ours(cookie: bytes, settings: PathSettings, client: IPv4Address | IPv6Address) -> bool:
    """A genuine server cookie would have come back unchanged at the moment that it was made."""
    made = int.from_bytes(cookie[12:16])
    return int(time.time()) - made in _COOKIE_AGES and any(
        renew_cookie(cookie, client, [secret], made) == cookie for secret in settings.cookie_secrets
    )


def respond(
    zones: Mapping[Name, Zone],
    settings: PathSettings,
    message: bytes,
    client: IPv4Address | IPv6Address,
    udp_limit: int | None,
) -> tuple[Outcome, bytes | None]:
    """`udp_limit` is None for TCP."""
    flags = int.from_bytes(message[2:4])
    if len(message) < HEADER_SIZE or flags & QR:
        return Outcome.DROP_NOT_A_QUERY, None
    try:
        request = read_request(message)
    except Malformed:
        request = Request((), None, has_stray_records=True)
    edns = request.edns
    question = request.questions[0] if len(request.questions) == 1 else b""
    options: dict[int, bytes] = {}

    def bare(outcome: Outcome, rcode: int, record: bytes = b"") -> tuple[Outcome, bytes]:
        opt = _opt(settings, edns, rcode, options)
        counts = bool(question), bool(record), 0, bool(opt)
        head = header(message, rcode & 15 | AA * bool(record), *counts)
        return outcome, head + question + record + opt

    if flags & OPCODE:
        return bare(Outcome.NOTIMP, NOTIMP)
    if edns and edns.version:
        return bare(Outcome.BADVERS, _BADVERS)
    try:
        options = _reply_options(settings, edns, client)
    except Malformed:
        return bare(Outcome.FORMERR, FORMERR)
    if edns and not request.questions and _COOKIE in options:
        # RFC 7873 section 5.4: it only wants a cookie, or to know whether its own is still good.
        cookie = edns.options()[_COOKIE]
        is_good = len(cookie) == 8 or _is_ours(cookie, settings, client)
        return bare(Outcome.NODATA, NOERROR if is_good else _BADCOOKIE)
    if not question or request.has_stray_records:
        return bare(Outcome.FORMERR, FORMERR)

    qname = fold(question[:-4])
    qtype, qclass = struct.unpack("!HH", question[-4:])
    if qtype in (OPT, TSIG):
        return bare(Outcome.FORMERR, FORMERR)
    if _TKEY <= qtype < ANY:
        return bare(Outcome.NOTIMP, NOTIMP)
    identity = settings.identity
    if qclass == _CHAOS and qtype in (TXT, ANY) and qname in _IDENTITY_NAMES and identity:
        fixed = struct.pack("!HHHIHB", 0xC00C, TXT, _CHAOS, 0, len(identity) + 1, len(identity))
        return bare(Outcome.IDENTITY, NOERROR, fixed + identity)
    if qclass in (_IN, ANY):
        answer = resolve(zones, qname, qtype, bool(edns and edns.dnssec))
        # RFC 1034 section 3.7.1: no server can know that it holds every class.
        answer.authoritative &= qclass == _IN
    else:
        answer = Answer(REFUSED, False, Outcome.REFUSED)
    limit = MAX_MESSAGE
    if udp_limit is not None:
        limit = min(max(edns.size if edns else 0, MIN_UDP_SIZE), udp_limit)
    return render(message, question, answer, _opt(settings, edns, answer.rcode, options), limit)
