"""Mutated frames through the packet path, built with sanitizers. HAIRPIN_PACKETS sets how many."""

import os
import runpy
import struct
import subprocess
from random import Random

import dns.edns
import pytest

from hairpin.bpf.settings import set_trace
from hairpin.compiler.store.image import compile_image
from hairpin.compiler.store.layout import Outcome
from support import cases, frames, generated
from support.shared import REPO
from support.tiers import make_query, zones_of

PACKETS = int(os.environ.get("HAIRPIN_PACKETS", "300000"))
RECORDS = [("*.{}", "TXT", "t"), ("a.b.{}", "A", "192.0.2.1"), ("long-label-one.{}", "NS", "b.")]
OPTIONS = [dns.edns.GenericOption(3, b""), dns.edns.GenericOption(10, bytes(8) + b"\1" + bytes(15))]


def seeds():
    random = Random(1)
    asked = [(cases.spelt(case.name), case.rdtype, False) for case in cases.CASES.values()]
    for origin in ("nsec.", "nsec3."):
        records = [(owner.format(origin), *rest) for owner, *rest in RECORDS]
        asked += generated.questions(records, random, 40)
    queries = [make_query("id.server.", "TXT", rdclass="CH")]
    for name, rdtype, dnssec in asked:
        queries += make_query(name, rdtype, 0), make_query(name, rdtype, 1232, dnssec)
        queries.append(make_query(name, rdtype, 600, True, options=OPTIONS))
    for query in queries:
        family = random.choice([4, 6])
        frame = frames.query_frame(query, family, random.randrange(3))
        yield struct.pack("!HBB", len(frame), len(frame) - len(query), family == 6) + frame


@pytest.mark.timeout(3600)
def test_no_frame_breaks_the_packet_path(tiers, tmp_path):
    build = runpy.run_path(str(REPO / "scripts/build_native.py"))
    flags = ["-O1", "-g", "-fno-strict-aliasing", *build["WARNINGS"]]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    source, program = REPO / "tests/bpf/fuzz_path.c", tmp_path / "fuzz_path"
    subprocess.run(["gcc", *flags, *build["include_flags"](), source, "-o", program], check=True)

    zones = zones_of(*cases.ZONES)
    for style in ("nsec", "nsec3"):
        records = [(owner.format(f"{style}."), *rest) for owner, *rest in RECORDS]
        zones.append(generated.zone(records, style, f"{style}."))
    set_trace(tiers.shared, 1000)
    inputs = {"store": compile_image(zones).memory[:], "shared": tiers.shared[:]}
    set_trace(tiers.shared, 0)
    for name, content in {**inputs, "seeds": b"".join(seeds())}.items():
        (tmp_path / name).write_bytes(content)
    command = [program, *inputs, "seeds", str(PACKETS), "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr

    counts = dict(zip(Outcome, map(int, done.stdout.split()), strict=False))
    print(counts)
    assert sum(counts.values()) == PACKETS
    reached = {outcome for outcome, count in counts.items() if count}
    assert reached >= {Outcome(n) for n in range(Outcome.SLIPPED)} - {Outcome.SERVFAIL}
    assert reached >= {
        Outcome(n) for n in range(Outcome.PASS_OTHER_TRAFFIC, Outcome.PASS_NO_TEMPLATE)
    }
