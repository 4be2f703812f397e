"""Fuzz the zone reader and `check` with damaged zone files.

Each file is read with and without the C fast path, and the zones, warnings and errors must be
the same. What loads is verified too. The C also reads each under ASan and UBSan, built by gcc.
"""

import argparse
import random
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from hairpin.compiler.checks.verify import verify_zone  # noqa: E402
from hairpin.compiler.text.zonefile import ZoneError, read_zone  # noqa: E402
from support.zone_text import HEAD, SAMPLES, outcome, without_fast_path  # noqa: E402

IN_C = ["A", "AAAA", "CAA", "CNAME", "DNAME", "DNSKEY", "DS", "MX", "NS", "NSEC", "NSEC3"]
IN_C += ["NSEC3PARAM", "PTR", "RRSIG", "SOA", "SRV", "SSHFP", "TLSA", "TXT"]
OWNERS = ["@", "", "a", "A", "b.a", "*.a", "a-", r"\000", r"a\.b", "x" * 63, "other.net.", "0" * 32]
PREFIXES = ["", "", "IN", "60", "1h in", "IN 0"]
DIRECTIVES = [
    "$TTL 1d",
    "$ORIGIN a",
    r"$ORIGIN \001\000",
    "$ORIGIN A.example.org.",
    "$INCLUDE part a",
    "; x",
]
DIRECTIVES += ["$GENERATE 1-30 g${0,3,n} A 192.0.2.$", '$GENERATE 8-9 $ MX "$ m${-1,2,x}"']
PIECES = [bytes([byte]) for byte in b' \t\n\r()";\\.@$#:=-/+0129afgzAFZ\x01\x7f\xe9']
PIECES += [b"\\#", b"\\25", b"\\256", b"::", b"==", b'""', b"\xc2\xa0", b"\xc3\xa9", b"IN", b"1w"]
PIECES += [b"%d" % (2**bits - less) for bits in (8, 16, 31, 32, 64) for less in (0, 1)]
PIECES += [b"a" * size for size in (63, 64, 255, 256, 9000)] + [b"a." * 120, b" a" * 300]
PIECES += [b"20240229000000", b"20260229000000", b"21060207062816", b"19691231235959"]


def _line(rng: random.Random) -> bytes:
    if rng.random() < 0.08:
        return rng.choice(DIRECTIVES).encode()
    rtype = rng.choice(IN_C if rng.random() < 0.75 else list(SAMPLES))
    return f"{rng.choice(OWNERS)} {rng.choice(PREFIXES)} {rtype} {SAMPLES[rtype]}".encode()


def _damage(rng: random.Random, line: bytes) -> bytes:
    at, piece = rng.randrange(len(line) + 1), rng.choice(PIECES)
    words = line.split(b" ")
    match rng.randrange(5):
        case 0:
            return line[:at] + piece + line[at:]
        case 1:
            return line[:at] + piece + line[at + 1 :]
        case 2:
            return line[:at] + line[at + rng.choice((1, 1, 2, 999)) :]
        case 3:
            return line.swapcase()
    words[rng.randrange(len(words))] = piece
    return b" ".join(words)


def make_case(rng: random.Random) -> bytes:
    # Mostly short, because one error hides the records that the other lines gave.
    lines = [_line(rng) for _ in range(rng.choice((1, 1, 1, 2, 2, 3, 6, 40)))]
    lines.append(rng.choice(lines))
    for _ in range(rng.choice((0, 1, 1, 1, 2, 3))):
        at = rng.randrange(len(lines))
        lines[at] = _damage(rng, lines[at])
    return (HEAD.encode() if rng.random() < 0.95 else b"") + b"\n".join(lines)


def compare(path: Path) -> bool:
    """Returns whether the file loaded."""
    fast = outcome(path)
    with without_fast_path():
        slow = outcome(path)
    if fast != slow:
        raise AssertionError(f"with the fast path:\n{fast}\nwithout:\n{slow}")
    try:
        verify_zone(read_zone(path).zone, 1767654000)
    except ZoneError:
        return False
    return True


def sanitize(cases: list[bytes], folder: Path) -> int:
    """Returns the number of records that the C took."""
    native, program = ROOT / "compiler/text/native", folder / "harness"
    sources = [ROOT / "scripts/fuzz_zones.c", native / "zone_fields.c", native / "zone_types.c"]
    flags = ["-O1", "-g", "-fno-strict-aliasing", "-Wall", "-Wextra", "-Werror", f"-I{native}"]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    flags.append(f"-I{ROOT}/compiler/zone/native")
    subprocess.run(["gcc", *flags, *sources, "-o", program], check=True)
    texts = [text for case in cases for text in (case, case + b"\n")]
    stream = b"".join(len(text).to_bytes(4, sys.byteorder) + text for text in texts)
    return int(subprocess.run([program], input=stream, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = random.Random(options.seed)
    cases = [make_case(rng) for _ in range(options.cases)]
    loaded = 0
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        records = sanitize(cases, folder)
        (folder / "part").write_text("@ TXT included\n")
        for case in cases:
            (folder / "example.org.zone").write_bytes(case)
            try:
                loaded += compare(folder / "example.org.zone")
            except Exception:
                print(f"failed on {case!r}", file=sys.stderr)
                raise
    print(f"{len(cases)} files agree, {loaded} loaded, {records} records under the sanitizers")


if __name__ == "__main__":
    main()
