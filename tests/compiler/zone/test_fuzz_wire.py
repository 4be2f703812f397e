"""fuzz_wire.c under sanitizers. `scripts/stress_zones.sh fuzz_wire` runs it longer."""

import os
import runpy
import subprocess
from pathlib import Path

import dns.message
import dns.name
import dns.rrset
import pytest

from support.shared import REPO

ROUNDS = int(os.environ.get("HAIRPIN_WIRE_ROUNDS", "15000"))
SEED = os.environ.get("HAIRPIN_SEED", "1")
LINK = "0p9mhaveqvm6t7vbl5lop2u3t2rp3tom"
SIGNED = "13 2 300 20300101000000 20200101000000 1 Example. AAAA"
LONGEST = ".".join([r"\000" * 63] * 3 + ["x" * 53])
HELD = f"""
@ 5 NS ns
www 5 A 192.0.2.1
www 9 A 192.0.2.2
www 9 AAAA 2001:db8::1
*.w 5 MX 10 WWW
*.w 7 MX 10 wwx
a 5 CNAME www
s 5 SRV 0 0 1 www
n 5 NAPTR 1 1 "u" "sip" "" www
r 5 RP a b
www 5 NSEC a A
{LONGEST} 5 PTR {LONGEST}
{LINK} 5 NSEC3 1 0 0 ab {LINK} A
{LINK} 5 RRSIG NSEC3 {SIGNED}
"""
MANY = "\n".join(f"{'x.' * (n % 3)}n{n % 35} {n % 4} NS n{n}.other." for n in range(50))
STEPS = [
    [
        1,
        "www 5 A 192.0.2.1\n*.w 5 MX 10 www",
        2,
        "a 1 TXT x",
        2,
        "a 5 CNAME www",
        3,
        "d 5 DNAME w",
        3,
    ],
    [1, HELD, 3, f"outside. 1 A 192.0.2.1\n@ 5 RRSIG SOA {SIGNED}", 3],
    [1, 3, MANY + "".join(f"\nwww 1 NS N{n}" for n in range(14)), 3],
]


def message(parts):
    """A part is a SOA's serial, or lines of records."""
    reply = dns.message.make_query("example.", "AXFR", id=1)
    origin = reply.question[0].name
    for part in parts:
        text = f"@ 1 SOA a b {part} 1 1 1 1" if isinstance(part, int) else part
        for line in text.strip().splitlines():
            owner, ttl, rtype, data = line.split(maxsplit=3)
            name = dns.name.from_text(owner, origin)
            rrset = dns.rrset.from_text_list(
                name, int(ttl), "IN", rtype, [data], None, origin, False
            )
            reply.answer.append(rrset)
    wire = reply.to_wire(max_size=65535)
    return len(wire).to_bytes(2, "little") + wire


@pytest.mark.timeout(0 if ROUNDS > 100_000 else 300)
def test_no_transfer_or_journal_breaks_the_native_readers(tmp_path):
    build = runpy.run_path(str(REPO / "scripts/build_native.py"))
    native, program = REPO / "compiler/zone/native", tmp_path / "fuzz_wire"
    flags = ["-O1", "-g", "-fno-strict-aliasing", *build["WARNINGS"], f"-I{native}"]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    sources = [Path(__file__).with_name("fuzz_wire.c"), *native.glob("*.c")]
    subprocess.run(["gcc", *flags, *sources, "-o", program], check=True)
    (tmp_path / "seeds").write_bytes(b"".join(map(message, [[1, HELD, 1], *STEPS])))
    done = subprocess.run([program, tmp_path / "seeds", str(ROUNDS), SEED], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    transfers, runs = map(int, done.stdout.split())
    print(f"of {ROUNDS:,} of each, {transfers:,} transfers and {runs:,} runs were accepted")
    assert ROUNDS / 20 < min(transfers, runs) <= max(transfers, runs) < ROUNDS * 0.8
