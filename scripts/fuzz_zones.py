"""Fuzz the zone reader, the writer and `check` with damaged zone files.

Each file is read in one native call, in slices, and entry by entry in Python: the zones, warnings
and errors must be the same. Data that dnspython reads too must come to the same bytes. What loads
is verified, written and read back. The C also takes each under ASan and UBSan, built by gcc.
"""

import argparse
import random
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from hairpin.compiler.checks.verify import verify_zone  # noqa: E402
from hairpin.compiler.text.fields import parse_rdata, parse_type  # noqa: E402
from hairpin.compiler.text.lexer import read_entry  # noqa: E402
from hairpin.compiler.text.problems import EntryError  # noqa: E402
from hairpin.compiler.text.scanner import Scanner  # noqa: E402
from hairpin.compiler.text.writer import zone_text  # noqa: E402
from hairpin.compiler.text.zonefile import ZoneError, parse_zone, read_zone  # noqa: E402
from support import zone_text as support  # noqa: E402

RECORDS = [*support.SAMPLES.items(), *support.MORE_SAMPLES, ("TXT", '( "a\nb" )')]
OWNERS = ["@", "", "a", "A", "b.a", "*.a", "a-", r"\000", r"a\.b", "x" * 63, "other.net.", "0" * 32]
OWNERS += ['"a b"', "example.org", "é"]
PREFIXES = ["", "", "IN", "60", "1h in", "IN 0", "[AGE:1]"]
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
    rtype, data = rng.choice(RECORDS)
    if rng.random() < 0.25:
        data = _generic(rng, rtype, data)
    return f"{rng.choice(OWNERS)} {rng.choice(PREFIXES)} {rtype} {data}".encode()


def _generic(rng: random.Random, rtype: str, data: str) -> str:
    """The data in RFC 3597's form, with its wire form damaged."""
    words = read_entry(f"{data}\n".encode(), 0).words
    wire = bytearray(Scanner(support.ORIGIN).rdata(parse_type(rtype.encode()), words) or b"\0")
    at = rng.randrange(len(wire))
    new = rng.choices([0, 1, 2, 3, 64, 255, rng.randrange(256)], k=rng.choice((0, 1, 1, 1, 2)))
    wire[at : at + rng.choice((0, 1, 1, 1, 999))] = new
    return f"\\# {len(wire)} {wire.hex()}"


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
    return (support.HEAD.encode() if rng.random() < 0.95 else b"") + b"\n".join(lines)


def compare(path: Path) -> bool:
    """Returns whether the file loaded."""
    quick = support.outcome(path)
    for slower in (support.as_a_large_file, support.without_fast_path):
        with slower():
            if quick != (slow := support.outcome(path)):
                raise AssertionError(f"in one call:\n{quick}\n{slower.__name__}:\n{slow}")
    try:
        zone = read_zone(path).zone
    except ZoneError:
        return False
    verify_zone(zone, 1767654000)
    again = parse_zone(b"".join(zone_text(zone)).decode("ascii"), zone.origin).zone
    if zone.changed_names(again):
        raise AssertionError("the zone changed when it was written and read back")
    return True


def compare_data(rng: random.Random) -> None:
    name, data = rng.choice(RECORDS)
    text, rtype = _damage(rng, data.encode()), parse_type(name.encode())
    words = read_entry(text.replace(b"\r", b"\n") + b"\n", 0).words
    if (ours := Scanner(support.ORIGIN).rdata(rtype, words)) is not None:
        with suppress(EntryError):
            if ours != (theirs := parse_rdata(rtype, words, support.ORIGIN)):
                raise AssertionError(f"{name} {text!r} is {ours!r}; dnspython has {theirs!r}")


def sanitize(cases: list[bytes], folder: Path) -> int:
    """Returns the number of records that the C took."""
    text, zone = ROOT / "compiler/text/native", ROOT / "compiler/zone/native"
    shared = "buffer", "key", "spool", "spool_pack", "spool_sort", "table", "table_check"
    sources = [ROOT / "scripts/fuzz_zones.c", *text.glob("*.c"), *(zone / f"{s}.c" for s in shared)]
    flags = ["-g", "-fno-strict-aliasing", "-Wall", "-Wextra", "-Werror", f"-I{text}", f"-I{zone}"]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    program = folder / "harness"
    subprocess.run(["gcc", *flags, *sources, "-o", program], check=True)
    texts = [text for case in cases for text in (case, case + b"\n")]
    stream = b"".join(len(text).to_bytes(4, sys.byteorder) + text for text in texts)
    done = subprocess.run([program], input=stream, stdout=subprocess.PIPE, check=True, cwd=folder)
    return int(done.stdout)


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
        (folder / "part").write_text("@ TXT included\n")
        records = sanitize(cases, folder)
        for case in cases:
            compare_data(rng)
            (folder / "example.org.zone").write_bytes(case)
            try:
                loaded += compare(folder / "example.org.zone")
            except Exception:
                print(f"failed on {case!r}", file=sys.stderr)
                raise
    print(f"{len(cases)} files agree, {loaded} loaded, {records} records under the sanitizers")


if __name__ == "__main__":
    main()
