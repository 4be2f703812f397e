"""Simulate the figures in docs/fpga.md, and draw docs/img/fpga-latency.svg."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from hairpin.compiler.text.zonefile import parse_zone
from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model.bench import Traffic, simulate
from hairpin.fpga_model.formats import Table, shapes
from hairpin.fpga_model.measure import Link, latencies
from hairpin.fpga_model.tables import Tables
from hairpin.fpga_model.workload import frame, query

REPO = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(REPO / "tests"))

from support.fpga_frames import SETTINGS, V4  # noqa: E402
from support.fpga_reference import contents_of, tables_for  # noqa: E402
from support.fpga_zones import (  # noqa: E402
    HEAD,
    KINDS,
    large_text,
    name_of_kind,
    nsec_text,
    slowest_case,
)

_QUERIES = 2000


def ask(name: str) -> bytes:
    return frame(query(from_text(name), 1, 7), V4)


def timed(tables: Tables, names: Iterable[str]) -> list[int]:
    """Each name's latency. All must be answered."""
    cycles = latencies(tables, SETTINGS, [ask(name) for name in names])
    assert None not in cycles
    return list(filter(None, cycles))


def row(label: str, tables: Tables, link: Link, frames: list[bytes]) -> None:
    run = simulate(tables, SETTINGS, Traffic(frames, rx=link.pace, tx=link.pace))
    rate = len(run.wire) / link.nanoseconds(run.wire_cycles) * 1000
    cycles = list(filter(None, latencies(tables, SETTINGS, frames[:100])))
    print(
        f"{label:>12}: {len(run.wire)} answered, {link.share(run):.2%} of line rate, "
        f"{rate:.2f} M/s, latency {min(cycles)} to {max(cycles)}"
    )


def throughput(tables: Tables, link: Link) -> None:
    print(f"{tables.geometry}\n{link}")
    for kind in KINDS:
        for length in (20, 40, 60):
            names = [name_of_kind(kind, n, length) for n in range(_QUERIES)]
            row(f"{kind} {length}", tables, link, [ask(name) for name in names])
    hosts = [from_text(name_of_kind("answer", n, 20)) for n in range(_QUERIES)]
    for label, option in (("subnet", (8, b"\0\1\x18\0\xc0\0\2")), ("cookie", (10, b"12345678"))):
        row(label, tables, link, [frame(query(h, 1, 7, 1232, False, [option]), V4) for h in hosts])
    zone = parse_zone(nsec_text([f"h{n:03}" for n in range(500)], "example.org.")).zone
    missing = [from_text(f"h{n % 500:03}xxxx.example.org") for n in range(_QUERIES)]
    signed = Tables.build(contents_of([zone]), tables.geometry)
    row("NSEC 20", signed, link, [frame(query(name, 1, 7, 1232, True), V4) for name in missing])


def memory(tables: Tables) -> None:
    shadow = sum(shape.bits // 2 for t, shape in shapes(tables.geometry).items() if t.banked)
    store = sum(tables.used_bits(table) for table in Table if not table.banked)
    print(f"shadow index {shadow:,} bits, store in use {store:,} bits")
    print(f"saving over a second store: {1 - shadow / store:.0%}")
    text = large_text(serial=2) + "new A 192.0.2.2\n"
    _, writes = tables.updated(contents_of([parse_zone(text).zone]))
    print(f"a new name and a new serial: {len(writes):,} words")


def padded(length: int, letter: str, origin: str) -> str:
    """A name of `length` characters with as few labels as it can have."""
    room = length - len(origin)
    count = -(-room // 64)
    sizes = ((room + number) // count - 1 for number in range(count))
    return ".".join([*(letter * size for size in sizes), origin])


def plot_latency() -> None:
    lengths = range(13, 254)
    text = HEAD.format(origin="example.org.", serial=1) + "ns A 192.0.2.1\n"
    text += "".join(f"{padded(n, 'a', 'example.org')}. A 192.0.2.2\n" for n in lengths)
    tables = tables_for([parse_zone(text).zone])
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for label, letter, origin, style in (
        ("Exact hit", "a", "example.org", "-"),
        ("NXDOMAIN", "b", "example.org", "-"),
        ("REFUSED", "a", "example.net", "--"),
    ):
        cycles = timed(tables, (padded(n, letter, origin) for n in lengths))
        axes.plot(lengths, cycles, style, label=label, drawstyle="steps-mid")
    axes.set(xlabel="Name length (characters)", ylabel="Cycles", xlim=(0, 255), ylim=(0, 90))
    axes.set_title("Last word in to first word out, simulated at 64 bits")
    axes.twinx().set(ylabel="ns at 156.25 MHz", ylim=(0, Link().nanoseconds(90)))
    axes.legend(loc="lower right")
    with matplotlib.rc_context({"svg.hashsalt": "hairpin", "svg.fonttype": "none"}):
        figure.savefig(REPO / "docs/img/fpga-latency.svg", metadata={"Date": None, "Creator": None})


def slowest() -> None:
    for depth in (11, 30):
        zone, names = slowest_case(depth)
        print(f"zone of depth {depth}: at most {max(timed(tables_for([zone]), names))} cycles")
    name = padded(60, "a", "example.org")
    for count in (25, 48):
        text = HEAD.format(origin="example.org.", serial=1) + f"{name}. A 192.0.2.1\n"
        text += "".join(f"{name}. TYPE{65280 + n} \\# 1 00\n" for n in range(count - 1))
        print(f"name with {count} types: {timed(tables_for([parse_zone(text).zone]), [name])[0]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=64)
    parser.add_argument("--clock", type=float, default=156.25, help="in MHz")
    arguments = parser.parse_args()
    tables = tables_for([parse_zone(large_text()).zone], width=arguments.width, cuts=4096)
    throughput(tables, Link(arguments.clock))
    if arguments.width == 64:
        memory(tables)
        slowest()
        plot_latency()


if __name__ == "__main__":
    main()
