"""What an answer costs the XDP program, in measures that do not drift with the machine.

It runs the built program in an interpreter, over the benchmark's workloads, and needs no root.
"""

import argparse
import ctypes
import mmap
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from build_native import ROOT, WARNINGS, include_flags
from elftools.elf.elffile import ELFFile
from elftools.elf.relocation import RelocationSection
from elftools.elf.sections import SymbolTableSection

from hairpin.bpf import abi
from hairpin.bpf.admission import Entrance
from hairpin.bpf.settings import Listener, PathSettings, RateLimit, write_settings
from hairpin.compiler.store.image import Image, compile_image
from hairpin.compiler.text.zonefile import read_zone
from hairpin.compiler.zone.name import from_text
from hairpin.control.lab.bench.frames import packet
from hairpin.control.lab.bench.options import Options
from hairpin.control.lab.bench.workloads import HEADLINE

_MAPS = {"hp_work": 1, "hp_store": 2}  # as in path_cost.c
_CALL = 0x85
_MAC = bytes.fromhex("020000000001")
_CLIENT, _SERVER = ip_address("192.0.2.2"), ip_address("192.0.2.1")
_MOST_QUERIES = 100_000


class Cost(NamedTuple):
    """The means are for one answer, and count only reads from the store."""

    answers: int
    instructions: float
    lines: float
    pages: float
    chain: float  # reads of which each needs the one before
    misses: float  # of a simulated cache of 512 KiB
    waits: float  # misses of which each needs the one before
    jumps: float  # taken
    shared_writes: int  # in all, to memory that other CPUs use


def linked(path: Path) -> bytes:
    """The program, and then the functions that it calls."""
    with path.open("rb") as file:
        elf = ELFFile(file)
        symbols = elf.get_section_by_name(".symtab")
        assert isinstance(symbols, SymbolTableSection)
        sections = {each.name: each for each in elf.iter_sections()}
        main = next(name for name in sections if name.startswith("xdp"))
        functions = sections[main].data_size
        code = bytearray(sections[main].data() + sections[".text"].data())
        for name, start in (main, 0), (".text", functions):
            relocations = sections[f".rel{name}"]
            assert isinstance(relocations, RelocationSection)
            for each in relocations.iter_relocations():
                at, symbol = start + each["r_offset"], symbols.get_symbol(each["r_info_sym"])
                value = _MAPS.get(symbol.name, 0)
                if code[at] == _CALL:
                    value = (functions + symbol["st_value"] - at) // 8
                    value += struct.unpack_from("<i", code, at + 4)[0]
                struct.pack_into("<i", code, at + 4, value)
    return bytes(code)


def build(folder: Path) -> Path:
    program, source = folder / "path_cost", Path(__file__).with_suffix(".c")
    flags = ["-O2", "-fno-strict-aliasing", *WARNINGS, *include_flags()]
    subprocess.run(["gcc", *flags, source, "-o", program], check=True)
    return program


def measure(
    program: Path,
    image: Image,
    queries: Iterable[bytes],
    chunked: bool = False,
    rate_limit: RateLimit | None = None,
) -> Cost:
    """Leaves its inputs beside `program`, and in `profile` how often each instruction ran."""
    settings = PathSettings(
        (Listener(_SERVER, 53, 1400),),
        (Entrance(1, _MAC, (), 1),),
        cookie_secrets=(bytes(16),),
        rate_limit=rate_limit,
    )
    write_settings(shared := mmap.mmap(-1, ctypes.sizeof(abi.Shared)), settings)
    head = _MAC + b"\2" + bytes(5) + b"\x08\0"
    frames = (head + packet(_CLIENT.packed, _SERVER.packed, (4000, 53), q) for q in queries)
    inputs = {
        "code": linked(ROOT / f"bpf/xdp{'_chunked' * chunked}.bpf.o"),
        "store": image.memory[:],
        "shared": shared[:],
        "frames": b"".join(len(frame).to_bytes(2, "little") + frame for frame in frames),
    }
    for name, data in inputs.items():
        program.with_name(name).write_bytes(data)
    output = subprocess.check_output([program, *inputs, "profile"], cwd=program.parent)
    answers, *totals, writes = map(int, output.split())
    instructions, lines, pages, chain, misses, waits, jumps = (each / answers for each in totals)
    return Cost(answers, instructions, lines, pages, chain, misses, waits, jumps, writes)


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"of {', '.join(HEADLINE)}; default: all")
    parser.add_argument("--root-zone", type=Path, help="the signed root zone")
    parser.add_argument("--keep", type=Path, help="keep the generated zones here")
    parser.add_argument("--chunked", action="store_true", help="the program for large stores")
    given = parser.parse_args(arguments)
    if unknown := set(given.workloads) - HEADLINE.keys():
        parser.error(f"there is no workload named {min(unknown)}")
    options = Options(root_zone=given.root_zone, keep=given.keep)
    print("| Workload | Instructions | Lines | Pages | Chain | Misses | Waits | Jumps | Shared |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        program = build(Path(folder))
        for name in given.workloads or HEADLINE:
            workload = HEADLINE[name](Path(folder), options)
            zones = (read_zone(each.path, from_text(each.origin)).zone for each in workload.zones)
            queries = (b"ID" + each for each in workload.traffic.questions[:_MOST_QUERIES])
            cost = measure(program, compile_image(zones), queries, given.chunked)
            means = " | ".join(f"{mean:.1f}" for mean in cost[2:-1])
            print(
                f"| {workload.title} | {cost.instructions:,.0f} | {means} | {cost.shared_writes} |"
            )


if __name__ == "__main__":
    main(sys.argv[1:])
