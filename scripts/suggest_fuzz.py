"""Fuzz the suggestion forwarder's C with damaged queries and replies.

It reads and relays each pair under ASan and UBSan, built by gcc. Whatever dnspython can parse,
the C must also read as dnspython does.
"""

import argparse
import random
import subprocess
import sys
import tempfile
from pathlib import Path

import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset

from hairpin.suggest import _c

ROOT = Path(__file__).resolve().parents[1]
NAMES = (".", "a", "Exmaple.com", "www.exmaple.co.uk", r"a\.b._c", ".".join(["x" * 62] * 4) + ".y")
TYPES = ("A", "A", "A", "AAAA", "MX", "AXFR")
OPTIONS: list[dns.edns.Option] = [dns.edns.CookieOption(b"client--", b"")]
OPTIONS += [dns.edns.EDEOption(dns.edns.EDECode(code)) for code in range(14, 19)]
Pair = tuple[bytes, bytes]


def _sound_pair(rng: random.Random) -> Pair:
    query = dns.message.make_query(rng.choice(NAMES), rng.choice(TYPES), id=rng.randrange(65536))
    if rng.random() < 0.6:
        query.use_edns(0, rng.choice((0, 0, dns.flags.DO)), options=OPTIONS[: rng.randrange(2)])
    reply, name = dns.message.make_response(query), query.question[0].name
    if query.edns >= 0:
        reply.use_edns(0, options=rng.sample(OPTIONS, rng.randrange(3)))
    reply.set_rcode(dns.rcode.Rcode(rng.choice((0, 0, 2, 3, 3, 3))))
    for section, rtype, data in (
        (reply.answer, "CNAME", "other.com."),
        (reply.answer, "A", "192.0.2.1"),
        (reply.authority, "SOA", "a.com. b.com. 1 2 3 4 60"),
        (reply.authority, "NS", "a.com."),
    ):
        if rng.random() < (0.2 if section is reply.answer else 0.6):
            section.append(dns.rrset.from_text(name, rng.randrange(120), "IN", rtype, data))
    return query.to_wire(), reply.to_wire(max_size=65535, want_shuffle=False)


def _damaged(rng: random.Random, wire: bytes) -> bytes:
    for _ in range(rng.choice((0, 0, 1, 1, 2, 5))):
        at = rng.choice((rng.randint(0, len(wire)), max(len(wire) - rng.randrange(24), 0)))
        byte = bytes([rng.choice((0, 1, 41, 63, 64, 0xC0, 0xFF, rng.randrange(256)))])
        head, tail = wire[:at], wire[at + 1 :]
        wire = rng.choice((head, head + tail, head + byte + wire[at:], *[head + byte + tail] * 4))
    return wire


def make_pairs(count: int, seed: int) -> list[Pair]:
    rng = random.Random(seed)
    sound = [_sound_pair(rng) for _ in range(count // 20)]
    return [(_damaged(rng, q), _damaged(rng, reply)) for q, reply in rng.choices(sound, k=count)]


def _parsed(wire: bytes) -> dns.message.Message | None:
    try:
        message = dns.message.from_wire(wire, one_rr_per_rrset=True)
    except (dns.exception.DNSException, ValueError):
        return None
    if len(message.question) != 1 or message.opcode():
        return None
    # A pointer in the question could lead only into the header, and the C refuses it.
    name = message.question[0].name.to_digestable()
    return message if wire[_c.HEADER :].lower().startswith(name) else None


def _finding(reply: dns.message.Message) -> _c.Finding:
    if reply.flags & dns.flags.TC:
        return _c.Finding.NOTHING
    if reply.rcode() == dns.rcode.NOERROR:
        has_address = any(rrset.rdtype == reply.question[0].rdtype for rrset in reply.answer)
        return _c.Finding.ADDRESS if has_address else _c.Finding.EXISTS
    withheld = any(15 <= error.code <= 17 for error in reply.extended_errors())
    missing = reply.rcode() == dns.rcode.NXDOMAIN and not reply.answer and not withheld
    return _c.Finding.MISSING if missing else _c.Finding.NOTHING


def compare(asked: bytes, answered: bytes) -> bool:
    """Returns whether dnspython could judge the reply too."""
    question, reading = _c.Question(), _c.Reading()
    intake = _c.read_query(asked, len(asked), question)
    if (query := _parsed(asked)) is None or query.flags & dns.flags.QR:
        return False
    transfer = query.question[0].rdtype in (dns.rdatatype.AXFR, dns.rdatatype.IXFR)
    assert intake is (_c.Intake.REFUSED if transfer else _c.Intake.FORWARD), asked
    assert question.edns == (query.edns >= 0), asked
    assert question.checks == bool(query.flags & dns.flags.CD or query.ednsflags & dns.flags.DO)
    if (reply := _parsed(answered)) is None:
        return False
    is_reply = _c.is_reply(answered, len(answered), asked, question)
    assert is_reply == query.is_response(reply), (asked, answered)
    if is_reply:
        _c.read_reply(answered, len(answered), question, reading)
        assert reading.finding == _finding(reply), answered
    return is_reply


def sanitize(pairs: list[Pair], folder: Path) -> tuple[int, int]:
    """Returns the number of replies relayed, and of those that were handed over on the way."""
    native, program = ROOT / "suggest/native", folder / "harness"
    flags = ["-O1", "-g", "-fno-strict-aliasing", "-Wall", "-Wextra", "-Werror", "-pthread"]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    flags += [f"-I{native}", f"-I{ROOT}/compiler/zone/native"]
    sources = [ROOT / "scripts/suggest_fuzz.c", *sorted(native.glob("*.c"))]
    subprocess.run(["gcc", *flags, *sources, "-o", program], check=True)
    stream = b"".join(len(x).to_bytes(4, sys.byteorder) + x for pair in pairs for x in pair)
    output = subprocess.run([program], input=stream, stdout=subprocess.PIPE, check=True).stdout
    relayed, held = map(int, output.split())
    return relayed, held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    pairs = make_pairs(options.cases, options.seed)
    with tempfile.TemporaryDirectory() as scratch:
        relayed, held = sanitize(pairs, Path(scratch))
    agreed = sum(compare(*pair) for pair in pairs)
    print(f"{relayed} replies under the sanitizers, {held} handed over; {agreed} read as dnspython")


if __name__ == "__main__":
    main()
